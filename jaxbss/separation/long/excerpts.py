"""Cutting signals into excerpts, and what can be measured in one."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbss.kernels.numerics import tiny
from jaxbss.signal.faults.channels import DEAD_CHANNEL
from jaxbss.signal.transform import spectra_at
from jaxbss.signal.windows import rise

Spectra = Complex[np.ndarray, "frames rows bins"]

TINY = tiny(np.zeros(()))  # all is measured in float64, at the recording's own level
QUIET = 0.03  # of the recording's typical power
LOADING = 1e-3  # of a covariance's trace
TAPER_SHARE = 0.02
PARTS_PER_EXCERPT = 8
FRAME_SECONDS = 0.128
SPEECH_BINS = slice(12, 512)  # 94 to 4000 Hz


def cut(x: Float[np.ndarray, "*rows samples"], length: int) -> Float[np.ndarray, "n *rows length"]:
    """Consecutive excerpts. What is left over is dropped from the start."""
    count = x.shape[-1] // length
    whole = x[..., x.shape[-1] - count * length :]
    return np.moveaxis(whole.reshape(*x.shape[:-1], count, length), -2, 0)


def taper(x: Float[np.ndarray, "*rows samples"]) -> Float[np.ndarray, "*rows samples"]:
    """Soften both ends, so that excerpts can be laid end to end."""
    edge = rise(int(TAPER_SHARE * x.shape[-1]) + 1)
    return x * np.concatenate([edge, np.ones(x.shape[-1] - 2 * len(edge), edge.dtype), edge[::-1]])


def centred(x: Float[np.ndarray, "*rows samples"]) -> Float[np.ndarray, "*rows samples"]:
    return x - x.mean(-1, keepdims=True, dtype=np.float64).astype(x.dtype)


def power(x: Float[np.ndarray, "*rows samples"]) -> Float[np.ndarray, "*rows"]:
    return x.var(-1, dtype=np.float64)


def is_intact(excerpt: Float[np.ndarray, "channels samples"]) -> Bool[np.ndarray, " channels"]:
    """Whether each channel sounds whenever another does."""
    parts = power(cut(excerpt, max(excerpt.shape[-1] // PARTS_PER_EXCERPT, 2)))
    return np.all(parts >= DEAD_CHANNEL * parts.max(1, keepdims=True), axis=0)


def intact_frames(X: Spectra) -> Bool[np.ndarray, " frames"]:
    """False where a channel drops out while another sounds."""
    powers = (abs(X) ** 2).sum(-1)
    return powers.min(1) >= DEAD_CHANNEL * powers.max(1)


def frame_length(sample_rate: int) -> int:
    return max(round(FRAME_SECONDS * sample_rate), 4 * SPEECH_BINS.start)


def spectra(x: Float[np.ndarray, "rows samples"], sample_rate: int) -> Spectra:
    """Frames side by side, in the band of speech. A frame's squares add up to its power."""
    length = frame_length(sample_rate)
    starts = np.arange(x.shape[1] % length, x.shape[1] - length + 1, length)
    scale = 4 / 3**0.5 / length
    # Row by row, so that the whole band is never held.
    bands = [spectra_at(row.astype(np.float64), starts, length)[SPEECH_BINS].T * scale for row in x]
    return np.stack(bands, axis=1)
