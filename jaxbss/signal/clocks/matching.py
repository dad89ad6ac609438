"""One device's clock against another's: guessed from onsets, then measured on the waveforms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.limits import MAX_OFFSET, MAX_SRO
from jaxbss.signal import spectra
from jaxbss.signal.clocks.sro import (
    compensated,
    delay,
    estimate_sro,
    extent,
    fit,
    focus,
    gcc_phat,
    reflections_slide,
)
from jaxbss.signal.readers import AudioReader, duration
from jaxbss.signal.resampling import fast_length, phasor
from jaxbss.signal.spectra import FRAME, SEGMENT, SHARED, TINY, Spectra, Times, phases

# The guess.
TICK = 0.02  # seconds
BAND_EDGES = np.array([4, 10, 16, 24, 34, 48, 66, 90, 120])  # in bins of 25 Hz
TICKS_PER_READ = 250
PIECE = 3000  # ticks over which an SRO is too small to matter
SEARCHED_SRO = 1.25 * MAX_SRO
PEAKS_PER_PIECE = 4
MAX_GUESSES = 4

# The measurement.
MIN_SEGMENTS = 2
MAX_SEGMENTS = 64
MAX_VALUES = 768  # segments times channels, to bound the memory
BLURRING_SRO = 10e-6  # it smears each segment, so the search is repeated without it
HARMFUL_SRO = 4e-6
SURE = 1.5  # the `evidence` for a warning: talkers who sit stay under 1.1
ANECHOIC = 850.0  # a `focus` near that of a pure delay
FOCUSED_BY_CHANCE = 15.0  # the highest of 2048 unrelated lags passes it once in 1,600 tries
SILENT = 1e-3  # `phases` are near 1 where there is any sound, even hiss
BETTER_GUESS = 1.2  # so that music that repeats exactly keeps its longest overlap

Onsets = Float[np.ndarray, "bands ticks"]


class Clock(NamedTuple):
    """What the first device has at `t` seconds, this one has at `t + lag + sro * t`."""

    lag: float = 0.0
    sro: float = 0.0

    @property
    def start(self) -> float:
        """The seconds by which this device started after the first."""
        return 0.0 - self.lag / (1 + self.sro)

    def through(self, hub: "Clock") -> "Clock":
        """Against the first device, for a clock that was measured against that of `hub`."""
        return Clock(self.lag + hub.lag * (1 + self.sro), (1 + self.sro) * (1 + hub.sro) - 1)

    def at(self, t: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return t + self.lag + self.sro * t


class Match(NamedTuple):
    clock: Clock
    lag: float  # in the middle of the stretch that was compared
    coherence: float
    sharing: float
    extent: float
    focus: float
    movement: bool  # a talker's would explain the SRO as well
    evidence: float  # how many times better the SRO fits than none
    is_gated: bool  # one of the two is digitally silent at times

    @property
    def is_genuine(self) -> bool:
        """Gated tracks meet in few frames, which one of a search's many lags may align."""
        is_doubtful = self.is_gated and self.focus < FOCUSED_BY_CHANCE
        return self.sharing > SHARED * (1 + is_doubtful)

    @property
    def has_harmful_sro(self) -> bool:
        return abs(self.clock.sro) > HARMFUL_SRO and self.evidence > SURE and not self.movement


def match(
    first: AudioReader,
    other: AudioReader,
    first_onsets: Onsets,
    other_onsets: Onsets,
    n_segments: int = MAX_SEGMENTS,
    top: float = spectra.FINE_TOP,
) -> Match | None:
    """The clock of `other`, or None if the two share no sound."""
    n_segments = min(n_segments, MAX_VALUES // (first.n_channels + other.n_channels))
    best = None
    for guess in _guesses(first_onsets, other_onsets):
        starts = _telling_segments(first_onsets, other_onsets, guess, n_segments)
        if len(starts) < MIN_SEGMENTS:
            continue
        times = spectra.frame_times(starts)
        a, b = _closest_channels(phases(first, times, top), phases(other, guess.at(times), top))
        found = compare(a, b, times, guess)
        if found.is_genuine and (not best or found.coherence > BETTER_GUESS * best.coherence):
            best = found
    return best


def compare(a: Spectra, b: Spectra, times: Times, guess: Clock) -> Match:
    """Correct a guess, from one channel's `phases` at `times` and another's at the guessed ones."""
    middle = float(times.mean())
    times = times - middle
    reach = min(SEARCHED_SRO + abs(guess.sro), 4 * TICK / np.ptp(times))
    cross = b * a.conj()
    late = delay(gcc_phat(cross))
    cross *= phasor(late * spectra.hertz(cross))
    sro = estimate_sro(cross, times, reach)
    if abs(sro) > BLURRING_SRO:
        sro = estimate_sro(cross, times, reach / 4, sro)
    raw = compensated(cross, times, -guess.sro)
    evidence = fit(cross, times, sro) / fit(raw, times, 0)
    cross = compensated(cross, times, sro)
    gcc = gcc_phat(cross)
    late, sharp = late + delay(gcc), float(focus(gcc.sum(0)))
    late -= (guess.sro + sro) * FRAME / 2  # it was measured at the frames' centres
    clock = Clock(guess.lag + late - sro * middle, guess.sro + sro)
    testable = abs(clock.sro) > BLURRING_SRO and sharp < ANECHOIC
    movement = testable and not reflections_slide(raw, times, clock.sro)
    coherence = float((abs(cross.mean(1)) ** 2).mean())
    shared = float(spectra.sharing(np.stack([a, compensated(b, times, sro)]))[0, 1])
    lag, is_gated = clock.lag + clock.sro * middle, bool((abs(cross).max(-1) < SILENT).any())
    return Match(clock, lag, coherence, shared, extent(cross), sharp, movement, evidence, is_gated)


def _closest_channels(A: Spectra, B: Spectra) -> tuple[Spectra, Spectra]:
    """The channel of each device that has most in common with the other's."""
    if len(A) == len(B) == 1:
        return A[0], B[0]
    pairs = zip(A.transpose(1, 3, 0, 2), B.transpose(1, 3, 2, 0), strict=True)
    common = sum((abs(a @ b.conj()) ** 4).sum(0) for a, b in pairs)
    row, column = np.unravel_index(np.argmax(common), (len(A), len(B)))
    return A[row], B[column]


def onsets(reader: AudioReader, seconds: float = np.inf) -> Onsets:
    """How each band's level changes from tick to tick, whatever the gain. 6 MB for an hour."""
    n_ticks = int(min(duration(reader), seconds) / TICK) - 2
    changes = np.zeros((len(BAND_EDGES), max(n_ticks, 0)), np.float32)
    for start in range(0, n_ticks, TICKS_PER_READ):
        ticks = np.arange(start, min(start + TICKS_PER_READ, n_ticks) + 1)
        size = abs(spectra.read_spectra(reader, ticks * TICK, 2 * TICK))
        size /= size.max((1, 2), keepdims=True) + TINY
        change = np.tanh(np.diff(np.log(np.add.reduceat(size**2, BAND_EDGES, -1) + 1e-9), axis=1))
        changes[:, ticks[:-1]] = (change - change.mean(1, keepdims=True)).mean(0).T
    return changes


def _guesses(first: Onsets, other: Onsets) -> list[Clock]:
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


def _telling_segments(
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
