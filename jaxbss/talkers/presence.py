"""Speech presence (voice activity detection, VAD), and the frames on which it is kept.

The network finds it at the microphones before any separation, and in each track after it.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float, Int

from jaxbss.io.turns import Segment
from jaxbss.kernels.numerics import abs2, averaged, tiny
from jaxbss.signal.frames import count_frames
from jaxbss.signal.transform import analyse
from jaxbss.signal.windows import runs
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT, SAMPLE_RATE, microphone_cues
from jaxbss.talkers.network.masks import Weights, sees_cues, speech_masks

VAD_HOP = 2 * HOP_LENGTH  # samples between the instants at which activity is kept
VAD_SECONDS = VAD_HOP / SAMPLE_RATE
MOST_CHANNELS = 8  # more would cost much and add little
FAINT_BIN = 1e-7  # of the mean power: the recording has no such band
LIKELY = 0.5
PAUSE, SHORTEST = 0.28, 0.1  # seconds, of a segment

Samples = Float[Any, "channels samples"]
Activity = Float[np.ndarray, "talkers vad_frames"]  # how much speech comes from each
Signals = Float[Any, "talkers samples"]
Signal = Float[Any, " samples"]
Turns = Bool[np.ndarray, "talkers vad_frames"]


class Sound(NamedTuple):
    """On the network's frames, of which every second is a VAD frame."""

    X: Complex[np.ndarray, "channels bins frames"]  # each channel at unit power
    speech: Float[np.ndarray, "bins frames"]  # its share of each point
    presence: Float[np.ndarray, " frames"]

    def frames(self, span: slice) -> "Sound":
        return Sound(*(part[..., span] for part in self))

    def at_vad_frames(self) -> "Sound":
        return self.frames(slice(1, None, 2))


def listen(x: Samples, weights: Weights, gains: np.ndarray | None = None) -> Sound:
    """`gains` are a whole recording's, so that all its windows hear a place alike."""
    gains = gains_of(x.var(1, np.float64)) if gains is None else gains
    x = (x - x.mean(1, keepdims=True)) * gains[:, None]
    X = analyse(x.astype(np.float32), N_FFT, HOP_LENGTH)
    power = abs2(X).mean(0)
    cues = microphone_cues(X[some_channels(len(X))]) if sees_cues(weights) else None
    masks = speech_masks(weights, power, cues=cues)
    has_band = power.mean(1, keepdims=True) > FAINT_BIN * power.mean()
    return Sound(X, masks.speech * has_band, masks.presence)


def timeline(
    presence: Float[ArrayLike, "talkers frames"], seconds: float = np.inf
) -> list[Segment]:
    """(talker, start, end) for each stretch of speech, in seconds and in order of their starts.

    Args:
        presence: the probability that each talker speaks, every 32 ms, as `clean` gives it.
        seconds: the recording's length, past which no segment reaches.

    Example:
        >>> jaxbss.talkers.timeline(np.float32([[0] * 10 + [1] * 20]))
        [Segment(talker=0, start=0.304, end=0.944)]
    """
    if (rows := np.asarray(presence)).ndim != 2:
        raise ValueError(f"expected presence of (talkers, frames), but got {rows.shape}")
    pause, shortest = vad_frames(PAUSE), vad_frames(SHORTEST)
    found = [
        Segment(
            talker, *(min(max(round((at - 0.5) * VAD_SECONDS, 3), 0.0), seconds) for at in span)
        )
        for talker, row in enumerate(rows)
        for span in runs(averaged(row, 3) > LIKELY, pause, shortest).tolist()
    ]
    return sorted((one for one in found if one.start < one.end), key=lambda one: one.start)


def gains_of(power: Float[np.ndarray, " channels"]) -> Float[np.ndarray, " channels"]:
    """Those that bring channels of this power to 1."""
    return 1 / np.sqrt(power + 1e-12 * power.max() + tiny(power))


def count_vad_frames(n_samples: int) -> int:
    return count_frames(n_samples, N_FFT, HOP_LENGTH) // 2


def vad_frames(seconds: float) -> int:
    return round(seconds / VAD_SECONDS)


def vad_powers(x: Samples) -> Float[np.ndarray, "channels vad_frames"]:
    """Of the frames that are whole."""
    n_frames = x.shape[1] // VAD_HOP
    return x[:, : n_frames * VAD_HOP].reshape(len(x), n_frames, VAD_HOP).var(-1, np.float64)


def frame_at(n_fft: int, sample_rate: float) -> tuple[int, int]:
    """The frame that lasts as long as `n_fft` does at the network's rate, and its hop."""
    hop_length = round(n_fft / 4 * sample_rate / SAMPLE_RATE)
    return 4 * hop_length, hop_length


def at_frames(values: np.ndarray, n_frames: int, hop_length: float) -> np.ndarray:
    """From VAD frames to the frames of a spectrogram whose hop is a quarter of its frame."""
    nearest = ((np.arange(n_frames) - 1) * hop_length // VAD_HOP).astype(int)
    return values[..., nearest.clip(0, values.shape[-1] - 1)]


def at_samples(flags: np.ndarray, length: int, sample_rate: float = SAMPLE_RATE) -> np.ndarray:
    """One row of frames as a gain, which fades from each frame to the next."""
    frames = np.arange(length) / (sample_rate * VAD_SECONDS)
    return np.interp(frames, np.arange(len(flags)), flags).astype(np.float32)


def some_channels(n_channels: int, wanted: Any = 0) -> Int[np.ndarray, " used"]:
    """Evenly spread, with the `wanted` ones among them."""
    spread = np.linspace(0, n_channels - 1, min(n_channels, MOST_CHANNELS))
    return np.union1d(spread.round().astype(int), wanted)
