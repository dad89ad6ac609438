"""What two channels share, by their coherence; and at which delay, by GCC-PHAT.

GCC-PHAT is from Knapp and Carter, "The generalized correlation method for estimation of time
delay" (1976). Here its phase transform is the softer one of `phases`. That, the test against chance
and the choice among the talkers' peaks are our own.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.signal.clocks.spectra import FRAME, N_BINS, TINY, Spectra

SHARED = 7.0  # `sharing` of unrelated channels stays below this
CEILING = 5.0  # times chance: so that a few bins of hum cannot decide
N_LAGS = 2048
CLEAR = 25.0  # a height that chance seldom reaches


def sharing(X: Spectra) -> Float[np.ndarray, "channels channels"]:
    """By how many standard deviations each pair's coherence exceeds chance.

    Chance is measured on frames from different times, between which steady tones cohere too.
    Gated tracks may have no sound in common at those times, so it is never taken for less than
    the coherence of unrelated frames, which is 1.
    """
    rows = np.ascontiguousarray(X[..., :N_BINS].reshape(len(X), -1, N_BINS).transpose(2, 0, 1))

    def coherence(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And whether the two have any sound in common."""
        chance = abs(rows) ** 2 @ (abs(others) ** 2).swapaxes(1, 2)
        found = abs(rows @ others.conj().swapaxes(1, 2)) ** 2 / (chance + TINY)
        return np.minimum(found, CEILING), chance > TINY

    found, is_heard = coherence(rows)
    shifted, _ = coherence(np.roll(rows, int(0.38 * rows.shape[-1]), -1))
    shifted = (shifted + shifted.swapaxes(1, 2)) / 2

    def excess(top: int) -> np.ndarray:
        chance = np.maximum(shifted[:top].sum(0), is_heard[:top].sum(0))
        return (found[:top].sum(0) - chance) / np.sqrt(3 * top)  # neighbouring bins are alike

    # A distant microphone may share the low frequencies alone.
    return np.maximum(excess(N_BINS // 4), excess(N_BINS))


def delay(cross: Complex[np.ndarray, "segments bins"]) -> float:
    """Seconds by which the second channel is late: midway between the talkers' own delays."""
    gcc = _gcc_phat(cross)
    peaks, height = _peak_lags(gcc), heights(cross)
    (strongest,) = _peak_lags((gcc**2).sum(0, keepdims=True))
    # Sound crosses a table in this time. A peak further off is a reflection, or chance.
    clear = (height > max(CLEAR, height.max() / 8)) & (abs(peaks - strongest) < 0.015)
    if clear.sum() < 3:
        return float(strongest)
    return float(np.quantile(peaks[clear], [0.1, 0.9], method="nearest").mean())


def focus(cross: Complex[np.ndarray, "segments bins"]) -> float:
    """How far the strongest delay stands above the others. Reverberation lowers it."""
    gcc = _gcc_phat(cross).sum(0)
    return float(gcc.max() / (gcc.mean() + TINY))


def heights(cross: Complex[np.ndarray, "segments bins"]) -> Float[np.ndarray, " segments"]:
    """The `focus` of each segment alone."""
    gcc = _gcc_phat(cross)
    return gcc.max(1) / (gcc.mean(1) + TINY)


def _gcc_phat(cross: Complex[np.ndarray, "segments bins"]) -> Float[np.ndarray, "segments lags"]:
    return abs(np.fft.ifft(cross[:, :N_BINS], N_LAGS)) ** 2


def _peak_lags(gcc: Float[np.ndarray, "rows lags"]) -> Float[np.ndarray, " rows"]:
    """Each row's GCC-PHAT peak in seconds: the top of a Gaussian through its three best points."""
    best = gcc.argmax(1)
    before, top, after = np.log(
        gcc[np.arange(len(gcc)), np.add([[-1], [0], [1]], best) % N_LAGS] + TINY
    )
    part = (after - before) / (2 * np.maximum(2 * top - before - after, 1e-6))
    return np.fft.fftfreq(N_LAGS, 1 / FRAME)[best] + part * (FRAME / N_LAGS)
