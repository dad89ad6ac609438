"""When each talker may be speaking, and the stretches that get a filter each."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.numerics import averaged
from jaxbss.signal.windows import flagged, runs
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.presence import VAD_HOP, VAD_SECONDS, Activity, Samples, vad_frames

FAINT, MASKED = 0.2, 0.05  # of a talker's usual activity: alone, and under a louder talker
PAUSE, SHORTEST, MARGIN = 1.0, 0.25, 0.25  # seconds
AT_ONCE = 0.5  # with more of the speech overlapped, there are no turns to speak of
MOSTLY = 0.7  # nor if everyone has the floor for more of the time
# Nor if everyone has it for about half, and a third is overlapped. In such clips the diarization
# has mostly missed some of the overlap, and what lies outside a turn is lost.
HALF, CROWDED = 0.45, 1 / 3
HIDDEN = np.float32(0.5)  # of the others' activity: well above FAINT, and still behind them
LONGEST = 12.0  # seconds of one filter
CONTEXT, QUIET_CONTEXT, ENOUGH = 4.0, 2.0, 1.2  # seconds that a filter learns from
BLEED = (-30, -20)  # dB: the filters' own errors lie between these

Turns = Bool[np.ndarray, "talkers vad_frames"]


class Stretch(NamedTuple):
    """Frames in which the same talkers have the floor."""

    frames: slice
    talkers: Int[np.ndarray, " n"]
    context: list[slice]  # the frames that its filters are fitted on, its own first


def is_active(activity: Activity, faint: float = FAINT) -> Turns:
    smooth = averaged(activity, 7)
    flags = np.zeros(activity.shape, bool)
    for row, own in zip(flags, smooth, strict=True):
        leading = own[own > 0.5 * smooth.sum(0)]
        usual = np.quantile(leading, 0.7) if len(leading) else own.max()
        spans = runs(own > faint * usual, vad_frames(0.5))
        lengths = np.diff(spans)[:, 0]
        # An end of the recording cuts a word short, and a talker's only word counts at any length.
        lengths *= 1 + ((spans == 0) | (spans == len(row))).any(1)
        least = min(vad_frames(SHORTEST), lengths.max(initial=0))
        row[:] = flagged(spans[lengths >= least], len(row))
    return flags


def turns_of(activity: Activity) -> Turns:
    """Generous, since a word outside its talker's turn is lost."""
    active, length = is_active(activity), activity.shape[1]
    voices = active.sum(0)
    if (voices > 1).sum() > AT_ONCE * (voices > 0).sum():
        return np.ones_like(active)
    turns = np.zeros_like(active)
    for turn, row, faintly in zip(turns, active, is_active(activity, MASKED), strict=True):
        # The words that lead into a turn or out of it often lie under another's, and show little.
        spans = runs(row | faintly, vad_frames(PAUSE))
        spans = spans[[row[start:stop].any() for start, stop in spans]]
        spans = spans + np.array([[-1, 1]]) * vad_frames(MARGIN)
        # What is left before the first turn or after the last is too short to be a pause.
        starts, stops = spans.T
        starts[starts < vad_frames(PAUSE)], stops[stops > length - vad_frames(PAUSE)] = 0, length
        turn[:] = flagged(spans, length)
    return turns | _tell_little(turns)


def _tell_little(turns: Turns) -> bool:
    """Turns serve to learn each talker where they are alone, which a short clip may not allow."""
    least, voices = turns.mean(1).min(initial=1), turns.sum(0)
    is_seldom_alone = ((turns & (voices == 1)).sum(1) < vad_frames(CONTEXT)).any()
    is_crowded = least >= HALF and (voices > 1).mean() > CROWDED and is_seldom_alone
    return bool(least > MOSTLY or is_crowded)


def are_taken(turns: Turns) -> bool:
    """Whether several people speak, and mostly one at a time."""
    voices = turns.sum(0)
    return bool(len(turns) > 1 and (voices > 1).sum() < CROWDED * (voices > 0).sum())


def with_hidden_talkers(activity: Activity) -> Activity:
    """For a count that was raised: whoever is never heard alone may be under anyone's speech.

    The diarization has then taken two who talk at once for one, and shows a scrap of the second.
    """
    turns = turns_of(activity)
    if turns.all():
        return activity
    is_hidden = (turns & (turns.sum(0) == 1)).sum(1) < vad_frames(SHORTEST)
    return activity + HIDDEN * is_hidden[:, None] * (activity.sum(0) - activity)


def floor_of(activity: Activity) -> Turns:
    """Turns that never overlap, for one microphone: each frame is the most active talker's."""
    nearest = averaged(activity, 5) + 1e-3 * averaged(activity, vad_frames(2 * PAUSE) | 1)
    turns = turns_of(activity)
    return turns & (np.arange(len(turns))[:, None] == ((nearest + 1e-9) * turns).argmax(0)[None])


def at_samples(flags: np.ndarray, length: int, sample_rate: float = SAMPLE_RATE) -> np.ndarray:
    """One row of frames as a gain, which fades from each frame to the next."""
    frames = np.arange(length) / (sample_rate * VAD_SECONDS)
    return np.interp(frames, np.arange(len(flags)), flags).astype(np.float32)


def isolation_of(x: Samples, activity: Activity) -> Float[np.ndarray, "talkers channels"]:
    """1 where a channel holds a talker and nothing else, as in a call, so no filter can help."""
    n_frames = min(x.shape[1] // VAD_HOP, activity.shape[1])
    power = x[:, : n_frames * VAD_HOP].reshape(len(x), n_frames, VAD_HOP).var(-1, np.float64)
    active, isolation = is_active(activity)[:, :n_frames], np.zeros((len(activity), len(x)))
    for row, own in zip(isolation, active, strict=True):
        others = active.any(0) & (averaged(1.0 * own, 2 * vad_frames(MARGIN) + 1) == 0)
        if own.any() and others.sum() > vad_frames(SHORTEST):
            bleed = np.quantile(power[:, others], 0.75, 1) / (power[:, own].mean(1) + 1e-100)
            row[:] = np.interp(10 * np.log10(bleed + 1e-10), BLEED, (1, 0))
    return isolation.astype(np.float32)


def stretches(
    turns: Bool[np.ndarray, "talkers frames"], per_second: float, stride: int = 1
) -> Iterator[Stretch]:
    """A filter also learns from the nearest frames that each of its talkers has alone.

    Talkers shift between turns, so distant frames are used only if there are too few near ones.
    Outside the stretch itself, it takes one frame in every `stride`.
    """
    time, voices = np.arange(turns.shape[1]), turns.sum(0)
    changes = [0, *np.flatnonzero(np.diff(turns).any(0)) + 1, len(time)]
    for first, last in pairwise(changes):
        count = int(np.ceil((last - first) / (LONGEST * per_second)))
        talkers = np.flatnonzero(turns[:, first])
        same = (turns == turns[:, first, None]).all(0)
        kinds = [(turns[k] & (voices == 1), CONTEXT) for k in talkers]
        kinds += [(voices == 0, QUIET_CONTEXT)] + [(same, CONTEXT)] * (count > 1)
        for start, stop in pairwise(np.linspace(first, last, count + 1).astype(int)):
            distance = np.maximum(start - time, time - stop + 1).clip(0) / per_second
            context = distance == 0
            for kind, seconds in kinds:
                found = np.flatnonzero(kind & (distance > 0))
                found = found[np.argsort(distance[found], stable=True)[: int(seconds * per_second)]]
                near = found[distance[found] <= CONTEXT + 1]
                context[near if len(near) > ENOUGH * per_second else found] = True
            own = slice(start, stop)
            context[own] = False
            yield Stretch(own, talkers, [own, *(slice(a, b, stride) for a, b in runs(context))])
