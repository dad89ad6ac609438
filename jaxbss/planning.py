"""What a separation will do and need, decided from sizes alone and without importing JAX."""

import math
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from jaxbss import limits
from jaxbss.options import (
    require_channels,
    require_choice,
    require_count,
    require_determined,
    require_frame,
)

DEMIXING_METHODS = ("auxiva", "ilrma", "t-ilrma", "ggd-ilrma", "m-ilrma")
FULL_RANK_METHODS = ("mnmf", "m-mnmf")
DIAGONAL_METHODS = ("fastmnmf", "m-fastmnmf")
METHODS = ("auto", *DEMIXING_METHODS, *FULL_RANK_METHODS, *DIAGONAL_METHODS)

FRAME_SECONDS = 0.256
UNDERDETERMINED_FRAME_SECONDS = 0.128
SHORTEST_FRAME_SECONDS = 0.064
FRAMES_PER_CLIP = 12  # a default frame fits into the clip at least this often

# What `auto` tries. A long clip has frames enough for the long candidates alone, and at a high
# sample rate it trades about 0.6 dB for half the time by working on a narrower band.
CANDIDATE_SECONDS, LONG_CLIP_CANDIDATE_SECONDS = (0.128, 0.256, 0.512, 1.024), (0.512, 1.024)
UNDERDETERMINED_CANDIDATE_SECONDS = (0.128, 0.256)
WORKING_RATE, LONG_CLIP_WORKING_RATE = 16_000, 8000
LONG_CLIP_SECONDS = 32


class Frame(NamedTuple):
    n_fft: int
    hop_length: int

    def times(self, factor: float) -> "Frame":
        return Frame(round(self.n_fft * factor), round(self.hop_length * factor))


class Plan(NamedTuple):
    method: str
    n_sources: int
    frames: tuple[Frame, ...]  # `auto` tries several
    n_iter: int
    n_basis: int | None
    decimation: int  # `auto` does most of its work at the sample rate over this
    memory: int  # an estimate of the working memory, in bytes


def plan(
    n_channels: int,
    n_samples: int,
    sample_rate: float,
    *,
    method: Any = "auto",
    n_sources: int | None = None,
    n_iter: int | None = None,
    n_fft: int | None = None,
    hop_length: int | None = None,
    n_basis: int | None = None,
    ref_mic: int | None = 0,
    seed: Any = 0,
) -> Plan:
    """Check `separate`'s options and fill in their defaults, or raise `ValueError`."""
    require_channels(n_channels)
    if not isinstance(sample_rate, Real) or not 0 < float(sample_rate) <= limits.MAX_SAMPLE_RATE:
        raise ValueError(
            f"sample_rate must be a plain number of hertz up to {limits.MAX_SAMPLE_RATE}, "
            f"but got {sample_rate!r}; under jit, make it a static argument"
        )
    name, n_sources = _method_and_sources(method, n_sources, n_channels)
    underdetermined = n_sources > n_channels
    if n_iter is None:
        n_iter = _default_iterations(name, underdetermined)
    require_count("n_iter", n_iter, least=0, most=limits.MAX_ITERATIONS)
    if n_basis is not None:
        require_count("n_basis", n_basis, most=limits.MAX_BASES)
        if name == "auxiva":
            raise ValueError("n_basis is for NMF methods, and auxiva has no bases: leave it out")
        if not isinstance(method, str):
            raise ValueError("n_basis is for NMF methods given by name; a recipe takes its own")
    if ref_mic is not None:
        require_count("ref_mic", ref_mic, least=0, most=n_channels - 1)
    if str(getattr(seed, "dtype", "")).startswith("key"):
        raise ValueError("seed must be a whole number, not a JAX key: write seed=0")
    if getattr(seed, "shape", None) != () or seed.dtype.kind not in "iu":
        require_count("seed", seed, least=0, most=2**32 - 1)

    free = name == "auto" and n_fft is None and hop_length is None
    decimation = _decimation(n_samples, float(sample_rate)) if free else 1
    rate = float(sample_rate) / decimation
    frames = _frames(
        name, n_channels, underdetermined, n_samples // decimation, rate, n_fft, hop_length
    )
    frames = tuple(frame.times(decimation) for frame in frames)
    if n_samples < (shortest := frames[0].n_fft):
        raise ValueError(
            f"the recording has {n_samples} samples, and the shortest usable length is one "
            f"frame: {shortest} samples ({shortest / sample_rate:.3g} s)"
        )
    n_outputs = n_sources * (n_channels if ref_mic is None else 1)
    memory = max(
        _memory(name, n_channels, n_sources, n_outputs, n_basis, n_samples, frame)
        for frame in frames
    )
    if memory > limits.MAX_MEMORY:
        raise ValueError(
            f"this needs about {memory / 2**30:.0f} GiB of working memory, and the limit is "
            f"{limits.MAX_MEMORY // 2**30} GiB: use fewer channels, a longer hop or a shorter "
            "clip (the jaxbss command works through long recordings in blocks)"
        )
    return Plan(name, int(n_sources), frames, int(n_iter), n_basis, decimation, memory)


def method_name(spelling: Any, option: str = "method") -> str:
    """One of `METHODS`, from that name or its recipe's, in any case."""
    name = spelling.lower().replace("_", "-") if isinstance(spelling, str) else spelling
    require_choice(option, name, METHODS)
    return name


def count_frames(n_samples: int, n_fft: int, hop_length: int) -> int:
    return -(-(n_samples + n_fft - hop_length) // hop_length)


def padded_length(n_samples: int) -> int:
    """One of four lengths an octave, so that similar recordings share a compiled program."""
    step = 1 << max(n_samples.bit_length() - 3, 0)
    return -(-n_samples // step) * step


def exact_frame(seconds: float, sample_rate: float) -> Frame:
    """The frame nearest to a duration among those with a fast FFT, and a hop of a quarter."""
    target = min(max(seconds * sample_rate, limits.MIN_FRAME), limits.MAX_FRAME)
    sizes = [odd << shift for odd in (1, 3, 5, 9, 15, 45) for shift in range(2, 18)]
    n_fft = min(sizes, key=lambda size: abs(math.log(size / target)))
    return Frame(n_fft, n_fft // 4)


def _method_and_sources(method: Any, n_sources: int | None, n_channels: int) -> tuple[str, int]:
    name = method
    if hasattr(method, "step"):
        name = method.name
        if None not in (n_sources, method.n_sources) and n_sources != method.n_sources:
            raise ValueError(
                f"n_sources is {n_sources}, but the method was made for {method.n_sources}: "
                "give it in one place"
            )
        n_sources = method.n_sources or n_sources
    elif callable(method):
        call = f"{getattr(method, '__name__', 'recipe')}()"
        raise ValueError(f"method is a recipe that has not been called: write {call}")
    else:
        name = method_name(method)
    n_sources = n_channels if n_sources is None else n_sources
    require_count("n_sources", n_sources, most=limits.MAX_SOURCES)
    if name in (*DEMIXING_METHODS, "demixing"):
        require_determined(n_sources, n_channels)
    return name, n_sources


def _default_iterations(name: str, underdetermined: bool) -> int:
    """Methods that start from sources which are already apart gain nothing from more."""
    return 10 if underdetermined else 20 if name == "auto" else 100


def _decimation(n_samples: int, sample_rate: float) -> int:
    factor = max(int(sample_rate // WORKING_RATE), 1)
    if factor > 1 and n_samples > LONG_CLIP_SECONDS * sample_rate:
        return round(sample_rate / LONG_CLIP_WORKING_RATE)
    return factor


def _frames(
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
        choose = partial(_candidate_sizes, n_channels) if name == "auto" else _default_size
        sizes = choose(underdetermined, n_samples, sample_rate)
        shortest = _power_of_two(2 * (hop_length or 1), math.ceil)
        sizes = [size for size in sizes if size >= 2 * (hop_length or 1)] or [shortest]
    frames = tuple(Frame(size, int(hop_length or size // 4)) for size in sizes)
    for frame in frames:
        require_frame(*frame)
    return frames


def _default_size(underdetermined: bool, n_samples: int, sample_rate: float) -> list[int]:
    seconds = UNDERDETERMINED_FRAME_SECONDS if underdetermined else FRAME_SECONDS
    while seconds > SHORTEST_FRAME_SECONDS and seconds * FRAMES_PER_CLIP > n_samples / sample_rate:
        seconds /= 2
    return [
        min(max(_power_of_two(seconds * sample_rate, round), limits.MIN_FRAME), limits.MAX_FRAME)
    ]


def _candidate_sizes(
    n_channels: int, underdetermined: bool, n_samples: int, sample_rate: float
) -> list[int]:
    durations: tuple[float, ...] = CANDIDATE_SECONDS
    if underdetermined:
        durations = UNDERDETERMINED_CANDIDATE_SECONDS
    elif n_samples > LONG_CLIP_SECONDS * sample_rate:
        durations = LONG_CLIP_CANDIDATE_SECONDS
    # More channels have more filter taps to find, and need more frames to find them in.
    longest = n_samples / sample_rate / (3 + 1.5 * n_channels)
    fitting = [seconds for seconds in durations if seconds <= longest]
    if len(fitting) < min(len(durations), 3):
        fitting.insert(0, SHORTEST_FRAME_SECONDS)
    return sorted({exact_frame(seconds, sample_rate).n_fft for seconds in fitting})


def _power_of_two(size: float, rounding: Any) -> int:
    return 1 << max(rounding(math.log2(size)), 0)


def _memory(
    name: str,
    n_channels: int,
    n_sources: int,
    n_outputs: int,
    n_basis: int | None,
    n_samples: int,
    frame: Frame,
) -> int:
    """Bytes in float32: planes of bins by frames, and the factors and matrices along them."""
    bins, frames = frame.n_fft // 2 + 1, count_frames(padded_length(n_samples), *frame)
    models = max(n_sources, n_channels)
    planes = n_channels**2 * (6 if name in FULL_RANK_METHODS else 2) + 16 * models + 8 * n_outputs
    per_bin = 8 * models * (n_channels**2 + (n_basis or 0))
    return 4 * (bins * frames * planes + (bins + frames) * per_bin)
