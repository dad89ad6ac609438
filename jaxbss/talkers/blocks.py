"""A recording of any rate and length, in two passes: who is there, and then each one's sound."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbss.dsp.faults import screen_channels
from jaxbss.dsp.resampling import Resampled
from jaxbss.dsp.smoothing import averaged
from jaxbss.linalg.arrays import in_threads
from jaxbss.linalg.numerics import peak, tiny
from jaxbss.planning.channels import RunningCovariance
from jaxbss.planning.checks import require_finite
from jaxbss.planning.limits import MAX_TALKERS
from jaxbss.planning.notes import Note
from jaxbss.planning.sources import InMemory, Selected, Source
from jaxbss.planning.talkers import TalkerOptions
from jaxbss.separation.long.excerpts import fade_from
from jaxbss.separation.screening import live_channels
from jaxbss.source.network.bands import SAMPLE_RATE
from jaxbss.source.network.layers import Weights
from jaxbss.source.network.weights import load_weights
from jaxbss.talkers.cleaning import Touch, cleaned
from jaxbss.talkers.drying import dried
from jaxbss.talkers.listening import TICK, gains_of, ticks
from jaxbss.talkers.roster import WINDOW, Roster, roster_of
from jaxbss.talkers.rounds import outputs_of
from jaxbss.talkers.turns import is_active
from jaxbss.talkers.unheard import Moments, unheard_moments

COUNTING = 0.25  # its share of the time
CONTEXT, FADE = ticks(6), ticks(0.25)
READ = 2**18  # samples
GAIN_STEP = 128  # samples at the network's rate

Progress = Callable[[float], None]


class Survey(NamedTuple):
    source: Source
    working: Source  # its live channels, at the network's rate
    live: Int[np.ndarray, " channels"]
    power: Float[np.ndarray, " channels"]  # of those
    roster: Roster
    given_at: Int[np.ndarray, " talkers"]  # these two count the live channels
    reference: int
    weights: Weights
    dry: bool
    notes: tuple[Note, ...]

    @property
    def microphones(self) -> list[int]:
        return self.live[self.given_at].tolist()


class Block(NamedTuple):
    signals: Float[np.ndarray, "talkers+1 samples"]  # the background comes last
    presence: Float[np.ndarray, "talkers ticks"]
    unheard: Moments


def screened(
    source: Source, ref_mic: int | str
) -> tuple[np.ndarray, int, np.ndarray, tuple[Note, ...]]:
    """The live channels, the reference's place among them, their powers, and what to say."""
    covariance = RunningCovariance(source.read(0, 1))
    for start in range(0, source.n_samples, READ):
        x = source.read(start, start + READ)
        require_finite(x, start=start, sample_rate=source.sample_rate)
        covariance.add(x)
    report = screen_channels(source, covariance.matrix)
    live, ref_mic, notes = live_channels(report, np.zeros((source.n_channels, 0)), ref_mic)
    working = [channel for channel in live if channel not in report.dead]
    reference = live.index(working[0] if isinstance(ref_mic, str) else ref_mic)
    return np.array(live), reference, np.diag(covariance.matrix)[list(live)], notes


def survey(source: Source, options: TalkerOptions, progress: Progress | None = None) -> Survey:
    """The first pass."""
    options.check(source.n_channels, source.n_samples, source.sample_rate)
    live, reference, power, notes = screened(source, options.ref_mic)
    ratio, weights = source.sample_rate / SAMPLE_RATE, jax.device_put(load_weights())
    length = int(np.ceil(source.n_samples / ratio))
    working = Resampled(Selected(source, live.tolist()), ratio, 0, length, SAMPLE_RATE)

    def report(done: float) -> None:
        if progress is not None:
            progress(COUNTING * done)

    activity, best = roster_of(working, gains_of(power), weights, options.n_talkers, report)
    if absent := (options.n_talkers or len(best)) - len(best):
        message = (
            f"only {len(best)} of the {options.n_talkers} talkers were heard: the rest are silent"
        )
        notes += (Note("fewer-talkers", message),)
        activity = np.pad(activity, ((0, absent), (0, 0)))
        best = np.append(best, [reference] * absent)
    elif not len(best) and options.n_talkers is None:
        notes += (Note("no-speech", "no speech was found, so all of the sound is background"),)
    elif len(best) == MAX_TALKERS and options.n_talkers is None:
        message = (
            f"the limit of {MAX_TALKERS} talkers was reached. If there are more, some share a "
            "track or have none: cut the recording into parts with fewer people"
        )
        notes += (Note("talker-limit", message),)
    given_at = best if options.ref_mic == "best" else np.full_like(best, reference)
    roster = Roster(activity, best)
    return Survey(
        source, working, live, power, roster, given_at, reference, weights, options.dry, notes
    )


def talker_blocks(found: Survey, progress: Progress | None = None) -> Iterator[Block]:
    """The second pass: consecutive blocks that tile the recording."""
    source, n_ticks = found.source, found.roster.activity.shape[1]
    count = 1 if n_ticks <= WINDOW else -(-n_ticks // (WINDOW - 2 * CONTEXT))
    speaks, tail = is_active(found.roster.activity), None

    def sample(tick: int) -> int:
        return min(round(tick * TICK * source.sample_rate / SAMPLE_RATE), source.n_samples)

    for start, stop in pairwise(np.linspace(0, n_ticks, count + 1).astype(int).tolist()):
        first, last = max(start - CONTEXT, 0), min(stop + CONTEXT, n_ticks)
        talkers = np.flatnonzero(speaks[:, first:last].any(1))
        x = source.read(sample(start), sample(stop + FADE))[found.live]
        signals = np.zeros((len(speaks) + 1, x.shape[1]), np.float32)
        presence = np.zeros((len(speaks), stop - start), np.float32)
        signals[-1] = x[found.reference]
        if len(talkers):
            offset = sample(start) * SAMPLE_RATE / source.sample_rate - first * TICK
            own, at_reference, heard = _window(found, talkers, first, last, x, offset)
            signals[talkers], presence[talkers] = own, heard[:, start - first : stop - first]
            signals[-1] -= at_reference.sum(0)
        if tail is not None:
            fade_from(tail, signals)
        kept = sample(stop) - sample(start)
        tail = signals[:, kept:].copy()
        given_at, rate = np.append(found.given_at, found.reference), source.sample_rate
        moments = unheard_moments(x[:, :kept], signals, given_at, found.power, rate)
        unheard = [(int(found.live[row]), sample(start) / rate + time) for row, time in moments]
        yield Block(signals[:, :kept], presence, unheard)
        if progress is not None:
            progress(COUNTING + (1 - COUNTING) * stop / n_ticks)


def _window(
    found: Survey, talkers: np.ndarray, first: int, last: int, x: np.ndarray, offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The talkers where they are given and at the reference, over the span of `x`; and presence."""
    lower = found.working.read(first * TICK, last * TICK)
    means = lower.mean(1, keepdims=True)  # a DC offset is background
    lower, x = lower - means, x - means
    activity, best = found.roster.activity[talkers, first:last], found.roster.microphones[talkers]
    mics = np.stack([best, np.full_like(best, found.reference)], 1)
    heard = dried(lower, mics) if found.dry else lower
    roster = Roster(activity, best)
    outputs, plain, *room = outputs_of(heard, roster, mics, found.weights, found.dry)
    touch = Touch.last(found.dry, *room)

    def finished(row: int, mic: int) -> tuple[np.ndarray, np.ndarray]:
        at = row, int(mic != best[row])
        signal, presence = cleaned(outputs[at], heard[mic], found.weights, touch, plain[at])
        return _at_full_rate(signal, lower[mic], x[mic], found.source.sample_rate, offset), presence

    rows = range(len(talkers))
    pairs = sorted({(row, int(mic)) for row in rows for mic in mics[row]})
    results = dict(zip(pairs, in_threads(finished, *zip(*pairs, strict=True)), strict=True))
    return (
        np.stack([results[row, found.given_at[talkers[row]]][0] for row in rows]),
        np.stack([results[row, found.reference][0] for row in rows]),
        np.stack([results[row, best[row]][1] for row in rows]),
    )


def _at_full_rate(
    signal: np.ndarray, lower: np.ndarray, whole: np.ndarray, rate: float, offset: float
) -> np.ndarray:
    """The talker also gets the band that the network lacks, by their share of the highs below it.

    `lower` is the microphone at the network's rate, and `whole` starts `offset` samples into it.
    """
    ratio, both = SAMPLE_RATE / rate, np.stack([signal, lower])
    if ratio == 1:
        return signal[int(offset) :][: len(whole)]
    talker, below = Resampled(InMemory(both, SAMPLE_RATE), ratio, offset, len(whole)).read(
        0, len(whole)
    )
    highs = np.diff(both / peak(lower), 3)
    starts = np.arange(0, highs.shape[1], GAIN_STEP)
    own, everything = averaged(np.add.reduceat(highs * highs[1:], starts, 1), 3)
    share = (own / (everything + tiny(everything))).clip(0, 1)
    gain = np.interp(offset + ratio * np.arange(len(whole)), starts + GAIN_STEP / 2, share)
    return talker + gain.astype(np.float32) * (whole - below)
