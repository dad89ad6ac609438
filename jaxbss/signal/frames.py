"""The frames and padded lengths that a separation works at."""

import math
from typing import NamedTuple

from jaxbss import limits
from jaxbss.options import require_count, require_frame

FRAME_SECONDS = 0.256
UNDERDETERMINED_FRAME_SECONDS = 0.128
SHORTEST_FRAME_SECONDS = 0.064
FRAMES_PER_CLIP = 12  # a default frame fits into the clip at least this often

# What `auto` tries. On a long clip at a high sample rate, it trades about 0.6 dB for half the time
# by working on a narrower band.
CANDIDATE_SECONDS = (0.128, 0.256, 0.512, 1.024)
UNDERDETERMINED_CANDIDATE_SECONDS = (0.128, 0.256)
WORKING_RATE, LONG_CLIP_WORKING_RATE = 16_000, 8000
LONG_CLIP_SECONDS = 32
TILE_BINS = 1032  # a frame of 2048, rounded up so that rows vectorise
TILE_FRAMES = 96
# Past this, so few frames would leave most of the sound unseen by the shorter candidates.
# `python -m experiments.frames` measures what twice as many gain.
DENSER_AFTER_SECONDS = 24


class Frame(NamedTuple):
    n_fft: int
    hop_length: int

    def times(self, factor: float) -> "Frame":
        return Frame(round(self.n_fft * factor), round(self.hop_length * factor))


class Tile(NamedTuple):
    n_bins: int
    n_frames: int


def count_frames(n_samples: int, n_fft: int, hop_length: int) -> int:
    return -(-(n_samples + n_fft - hop_length) // hop_length)


def padded_length(n_samples: int) -> int:
    """One of four lengths an octave, so that similar recordings share a compiled program."""
    step = 1 << max(n_samples.bit_length() - 3, 0)
    return -(-n_samples // step) * step


def exact_frame(seconds: float, sample_rate: float) -> Frame:
    """The frame nearest to a duration among those with a fast FFT, and a hop of a quarter."""
    target = _allowed(seconds * sample_rate)
    sizes = [odd << shift for odd in (1, 3, 5, 9, 15, 45) for shift in range(2, 18)]
    n_fft = min(sizes, key=lambda size: abs(math.log(size / target)))
    return Frame(n_fft, n_fft // 4)


def choose_decimation(n_samples: int, sample_rate: float) -> int:
    factor = max(int(sample_rate // WORKING_RATE), 1)
    if factor > 1 and n_samples > LONG_CLIP_SECONDS * sample_rate:
        return round(sample_rate / LONG_CLIP_WORKING_RATE)
    return factor


def choose_tile(n_samples: int, sample_rate: float, frames: tuple[Frame, ...]) -> Tile:
    """Frames enough that those of the longest candidate are at most two hops apart."""
    n_fft, hop_length = frames[-1]
    doublings = math.ceil(math.log2(max(n_samples / (2 * hop_length * TILE_FRAMES), 1)))
    n_frames = TILE_FRAMES << max(doublings, n_samples > DENSER_AFTER_SECONDS * sample_rate)
    return Tile(min(TILE_BINS, n_fft // 2 + 8), n_frames)


def choose_frames(
    name: str,
    n_channels: int,
    underdetermined: bool,
    n_samples: int,
    sample_rate: float,
    n_fft: int | None,
    hop_length: int | None,
) -> tuple[Frame, ...]:
    if hop_length is not None:
        require_count("hop_length", hop_length)
    if n_fft is not None:
        require_count("n_fft", n_fft)
        sizes = [int(n_fft)]
    else:
        clip, least = n_samples / sample_rate, 2 * (hop_length or 1)
        if name == "auto":
            sizes = _candidate_sizes(n_channels, underdetermined, clip, sample_rate)
        else:
            sizes = [_default_size(underdetermined, clip, sample_rate)]
        sizes = [size for size in sizes if size >= least] or [1 << math.ceil(math.log2(least))]
    frames = tuple(Frame(size, int(hop_length or size // 4)) for size in sizes)
    for frame in frames:
        require_frame(*frame)
    return frames


def _default_size(underdetermined: bool, clip: float, sample_rate: float) -> int:
    """A power of 2, for a `clip` of so many seconds."""
    seconds = UNDERDETERMINED_FRAME_SECONDS if underdetermined else FRAME_SECONDS
    while seconds > SHORTEST_FRAME_SECONDS and seconds * FRAMES_PER_CLIP > clip:
        seconds /= 2
    return 1 << round(math.log2(_allowed(seconds * sample_rate)))


def _candidate_sizes(n_channels: int, underdetermined: bool, clip: float, rate: float) -> list[int]:
    durations = UNDERDETERMINED_CANDIDATE_SECONDS if underdetermined else CANDIDATE_SECONDS
    # More channels have more filter taps to find, and need more frames to find them in.
    fitting = [seconds for seconds in durations if seconds <= clip / (3 + 1.5 * n_channels)]
    if len(fitting) < min(len(durations), 3):
        fitting.insert(0, SHORTEST_FRAME_SECONDS)
    return sorted({exact_frame(seconds, rate).n_fft for seconds in fitting})


def _allowed(size: float) -> float:
    return min(max(size, limits.MIN_FRAME), limits.MAX_FRAME)
