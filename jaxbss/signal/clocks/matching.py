"""One device's clock against another's: guessed from onsets, then measured on the waveforms."""

from typing import NamedTuple

import numpy as np

from jaxbss.signal.clocks.coherence import SHARED, delay, focus, sharing
from jaxbss.signal.clocks.onsets import SEARCHED_SRO, TICK, Onsets, guesses, telling_segments
from jaxbss.signal.clocks.spectra import FINE_TOP, FRAME, Clock, Spectra, frame_times, hertz, phases
from jaxbss.signal.clocks.sro import compensated, estimate_sro, extent, fit, reflections_slide
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.resampling import phasor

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
    top: float = FINE_TOP,
) -> Match | None:
    """The clock of `other`, or None if the two share no sound."""
    n_segments = min(n_segments, MAX_VALUES // (first.n_channels + other.n_channels))
    best = None
    for guess in guesses(first_onsets, other_onsets):
        starts = telling_segments(first_onsets, other_onsets, guess, n_segments)
        if len(starts) < MIN_SEGMENTS:
            continue
        times = frame_times(starts)
        a, b = _closest_channels(phases(first, times, top), phases(other, guess.at(times), top))
        found = compare(a, b, times, guess)
        if found.is_genuine and (not best or found.coherence > BETTER_GUESS * best.coherence):
            best = found
    return best


def compare(a: Spectra, b: Spectra, times: np.ndarray, guess: Clock) -> Match:
    """Correct a guess, from one channel's `phases` at `times` and another's at the guessed ones."""
    middle = float(times.mean())
    times = times - middle
    reach = min(SEARCHED_SRO + abs(guess.sro), 4 * TICK / np.ptp(times))
    cross = b * a.conj()
    late = delay(cross.sum(1))
    cross *= phasor(late * hertz(cross))
    sro = estimate_sro(cross, times, reach)
    if abs(sro) > BLURRING_SRO:
        sro = estimate_sro(cross, times, reach / 4, sro)
    raw = compensated(cross, times, -guess.sro)
    evidence = fit(cross, times, sro) / fit(raw, times, 0)
    cross = compensated(cross, times, sro)
    late, sharp = late + delay(cross.sum(1)), focus(cross.sum(1))
    late -= (guess.sro + sro) * FRAME / 2  # it was measured at the frames' centres
    clock = Clock(guess.lag + late - sro * middle, guess.sro + sro)
    testable = abs(clock.sro) > BLURRING_SRO and sharp < ANECHOIC
    movement = testable and not reflections_slide(raw, times, clock.sro)
    coherence = float((abs(cross.mean(1)) ** 2).mean())
    shared = float(sharing(np.stack([a, compensated(b, times, sro)]))[0, 1])
    return Match(
        clock,
        clock.lag + clock.sro * middle,
        coherence,
        shared,
        extent(cross),
        sharp,
        movement,
        evidence,
        bool((abs(cross).max(-1) < SILENT).any()),
    )


def _closest_channels(A: Spectra, B: Spectra) -> tuple[Spectra, Spectra]:
    """The channel of each device that has most in common with the other's."""
    pairs = zip(A.transpose(1, 3, 0, 2), B.transpose(1, 3, 2, 0), strict=True)
    if len(A) == len(B) == 1:
        return A[0], B[0]
    common = sum((abs(a @ b.conj()) ** 4).sum(0) for a, b in pairs)
    row, column = np.unravel_index(np.argmax(common), (len(A), len(B)))
    return A[row], B[column]
