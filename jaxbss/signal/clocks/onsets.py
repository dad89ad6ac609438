"""A first guess at a device's clock, from when its sound rises and falls."""

import numpy as np
from jaxtyping import Float

from jaxbss.limits import MAX_OFFSET, MAX_SRO
from jaxbss.signal.clocks.spectra import SEGMENT, TINY, Clock, duration, spectra_at
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.resampling import fast_length

TICK = 0.02  # seconds
BAND_EDGES = np.array([4, 10, 16, 24, 34, 48, 66, 90, 120])  # in bins of 25 Hz
TICKS_PER_READ = 250
PIECE = 3000  # ticks over which an SRO is too small to matter
SEARCHED_SRO = 1.25 * MAX_SRO
PEAKS_PER_PIECE = 4
MAX_GUESSES = 4

Onsets = Float[np.ndarray, "bands ticks"]


def onsets(reader: AudioReader, seconds: float = np.inf) -> Onsets:
    """How each band's level changes from tick to tick, whatever the gain. 6 MB for an hour."""
    n_ticks = int(min(duration(reader), seconds) / TICK) - 2
    changes = np.zeros((len(BAND_EDGES), max(n_ticks, 0)), np.float32)
    for start in range(0, n_ticks, TICKS_PER_READ):
        ticks = np.arange(start, min(start + TICKS_PER_READ, n_ticks) + 1)
        size = abs(spectra_at(reader, ticks * TICK, 2 * TICK))
        power = np.add.reduceat(
            (size / (size.max((1, 2), keepdims=True) + TINY)) ** 2, BAND_EDGES, -1
        )
        change = np.tanh(np.diff(np.log(power + 1e-9), axis=1))
        changes[:, ticks[:-1]] = (change - change.mean(1, keepdims=True)).mean(0).T
    return changes


def guesses(first: Onsets, other: Onsets) -> list[Clock]:
    """The likeliest clocks, best first, each good to a tick or two."""
    pieces = [_peaks(first, other, start) for start in range(0, first.shape[1], PIECE)]
    ticks, lags, votes = np.hstack([np.zeros((3, 0)), *pieces])
    clocks: list[Clock] = []
    least = 0.0
    while len(clocks) < MAX_GUESSES and votes.any():
        backers = max((_backers(ticks, lags, votes, seed) for seed in np.argsort(-votes)[:16]),
                      key=lambda chosen: votes[chosen].sum())  # fmt: skip
        t, lag, weights = ticks[backers], lags[backers], votes[backers]
        least = least or weights.sum() / 4
        if weights.sum() < least:
            break
        middle, mean = np.average(t, weights=weights), np.average(lag, weights=weights)
        # The added spread keeps the slope near zero where the pieces are too close to tell it.
        spread = np.average((t - middle) ** 2, weights=weights) + PIECE**2 / 4
        sro = np.average((t - middle) * (lag - mean), weights=weights) / spread
        clocks.append(Clock(float(mean - sro * middle) * TICK, float(sro)))
        votes[backers] = 0
    return clocks


def telling_segments(
    first: Onsets, other: Onsets, clock: Clock, count: int
) -> Float[np.ndarray, " segments"]:
    """The starts of at most `count` segments, spread over the overlap, where the two agree most."""
    ticks = np.arange(first.shape[1])
    theirs = np.rint(clock.at(ticks * TICK) / TICK).astype(int)
    inside = (theirs >= 0) & (theirs < other.shape[1])
    ticks, theirs, length = ticks[inside], theirs[inside], round(SEGMENT / TICK)
    n_segments = len(ticks) // length
    if not n_segments:
        return np.zeros(0)
    products = np.einsum("bt,bt->t", first[:, ticks], other[:, theirs])
    agreement = products[: n_segments * length].reshape(n_segments, length).sum(1)
    groups = np.array_split(np.arange(n_segments), min(count, n_segments))
    return TICK * ticks[[length * group[agreement[group].argmax()] for group in groups]]


def _peaks(first: Onsets, other: Onsets, start: int) -> Float[np.ndarray, "3 peaks"]:
    """Where one piece of `first` fits `other` best: its middle, the lags and their votes."""
    a = first[:, start : start + PIECE]
    reach = int((MAX_OFFSET + 5) / TICK + SEARCHED_SRO * (start + PIECE))
    begin = max(start - reach, 0)
    b = other[:, begin : start + PIECE + reach]
    if not b.size:
        return np.zeros((3, 0))
    n = fast_length(a.shape[1] + b.shape[1])
    shifts = np.arange(1 - a.shape[1], b.shape[1])

    def correlate(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.fft.irfft((np.fft.rfft(u, n).conj() * np.fft.rfft(v, n)).sum(0), n)[shifts]

    chance = correlate(*((x**2).sum(0, keepdims=True) for x in (a, b))).clip(0)
    fit = correlate(a, b) / np.sqrt(chance + 0.01 * chance.max() + TINY)
    peaks = []
    for _ in range(PEAKS_PER_PIECE):
        best = fit.argmax()
        shift = shifts[best]
        middle = (max(-shift, 0) + min(a.shape[1], b.shape[1] - shift)) / 2
        peaks.append((start + middle, begin + shift - start, max(fit[best], 0) ** 3))
        fit[max(best - 3, 0) : best + 4] = 0
    return np.array(peaks).T


def _backers(ticks: np.ndarray, lags: np.ndarray, votes: np.ndarray, seed: int) -> np.ndarray:
    """The peaks on the straight line through peak `seed` that gathers most votes."""
    slopes = np.linspace(-1, 1, 3 + 2 * int(SEARCHED_SRO * np.ptp(ticks))) * SEARCHED_SRO
    near = np.flatnonzero(abs(lags - lags[seed]) <= SEARCHED_SRO * abs(ticks - ticks[seed]) + 2)
    on_line = abs(lags[near] - lags[seed] - slopes[:, None] * (ticks[near] - ticks[seed])) <= 2
    return near[on_line[(on_line @ votes[near]).argmax()]]
