"""One signal that a lossy codec made into several."""

import numpy as np
from jaxtyping import Float

from jaxbss.signal.clocks.spectra import FRAME, TINY, spectra_at
from jaxbss.signal.faults.stretch import busiest_stretch, can_be_examined
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.windows import blocks_of

# Powers of what is not the main signal, as shares of it.
NEGLIGIBLE, FAINT, MOST, MOST_IN_A_SECOND = 1e-6, 4e-3, 0.02, 0.04
# Times the mean by chance. A codec's noise seldom passes 1, and microphones a few centimetres apart
# may stay under 2 in a short clip, so a file that need not have been coded gets the lower bar.
STEADY_PHASE, STEADY_PHASE_IF_LOSSY = 1.0, 2.0
# Of the rest, a gain in each band explains up to 0.57 if it is a codec's noise, and two thirds or
# more if it comes of panned sources or of a delay.
EXPLAINED = 0.6
# In each band, the rest's level and the signal's have a correlation of 0.5 to 0.95 if it is a
# codec's noise, and of 0.4 at most if it is hiss or a faint second source.
FOLLOWS = 0.45
BINS_PER_BAND = 8


def differ_only_by_coding(
    reader: AudioReader, covariance: Float[np.ndarray, "channels channels"], *, lossy: bool
) -> bool:
    """Whether the channels are multiples of one signal, but for a codec's noise.

    That noise is always well below the signal, and unrelated to it. Microphones side by side may
    differ by as little, but in a steady phase; and panned sources by a part of themselves.

    A file that is not known to be `lossy` may have been decoded from one. There the noise must
    also rise and fall with the signal, since otherwise it could be a source that can be had.
    """
    powers, axes = np.linalg.eigh(covariance)
    share, axes = powers[-2] / powers[-1], axes[:, -2:].T.astype(np.float32)
    if not lossy:  # a channel that is merely faint may hold all that the other lacks
        share = max(share, _share_at_equal_gains(covariance) / 4)
    if share > MOST or _ever_apart(reader, axes, powers[-1]):
        return False
    if share < NEGLIGIBLE or not can_be_examined(reader):
        return bool(share < NEGLIGIBLE)
    X = np.hstack([spectra_at(reader, times, FRAME) for times in busiest_stretch(reader)])
    rest, main = np.tensordot(axes, X / (abs(X).max() + TINY), 1).reshape(
        2, X.shape[1], -1, BINS_PER_BAND
    )
    cross, noise, signal = rest * main.conj(), (abs(rest) ** 2).sum(-1), (abs(main) ** 2).sum(-1)
    # These spectra end at 4 kHz. Above that, AAC makes up each channel's hiss from noise.
    if noise.sum() < NEGLIGIBLE * signal.sum() and share < FAINT:
        return True
    turns = (cross.imag / (abs(cross) + TINY)).sum(-1)
    heard = signal.sum(0) > NEGLIGIBLE * signal.sum()
    steadiness = turns.sum(0) ** 2 / ((turns**2).sum(0) + TINY)
    bar = STEADY_PHASE_IF_LOSSY if lossy else STEADY_PHASE
    if not heard.any() or np.median(steadiness[heard]) > bar:
        return False
    by_gain, by_delay = (
        (part.sum(-1) ** 2 / (signal + TINY)).sum() > EXPLAINED * noise.sum()
        for part in (cross.real, cross.imag)
    )
    if lossy:
        return bool(share < FAINT or not by_gain)
    return not (by_gain or by_delay) and _follows(noise, signal)


def _share_at_equal_gains(covariance: Float[np.ndarray, "channels channels"]) -> float:
    scale = np.sqrt(np.diag(covariance)) + TINY
    *_, second, first = np.linalg.eigvalsh(covariance / np.outer(scale, scale))
    return float(second / first)


def _follows(
    noise: Float[np.ndarray, "frames bands"], signal: Float[np.ndarray, "frames bands"]
) -> bool:
    """Digital silence, in which all levels agree, proves nothing."""
    has_sound = signal.sum(1) > NEGLIGIBLE * signal.sum(1).mean()
    levels = np.log(np.stack([noise, signal])[:, has_sound] + NEGLIGIBLE**2 * signal.max())
    a, b = levels - levels.mean(1, keepdims=True)
    return bool((a * b).sum() > FOLLOWS * np.linalg.norm(a) * np.linalg.norm(b))


def _ever_apart(
    reader: AudioReader, axes: Float[np.ndarray, "2 channels"], mean_power: float
) -> bool:
    seconds = blocks_of(reader, int(reader.sample_rate))
    powers = ((axes @ x).var(1, dtype=np.float64) for x in seconds)
    return any(rest > MOST_IN_A_SECOND * (main + 0.01 * mean_power) for rest, main in powers)
