"""When each talker may be speaking, and the stretches that get a filter each."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxbss.dsp.smoothing import averaged, flagged, runs
from jaxbss.talkers.listening import Activity, ticks

FAINT = 0.2  # of a talker's usual activity
PAUSE, SHORTEST, MARGIN = 1.0, 0.25, 0.25  # seconds
AT_ONCE = 0.5  # with more of the speech overlapped, there are no turns to speak of
MOSTLY = 0.7  # nor if everyone has the floor for more of the time
LONGEST = 12.0  # seconds of one filter
CONTEXT, QUIET_CONTEXT, ENOUGH = 4.0, 2.0, 1.2  # seconds that a filter learns from

Turns = Bool[np.ndarray, "talkers ticks"]


class Stretch(NamedTuple):
    """Frames in which the same talkers have the floor."""

    frames: slice
    talkers: Int[np.ndarray, " n"]
    lessons: Int[np.ndarray, " frames"]  # those that its filters are fitted on


def is_active(activity: Activity) -> Turns:
    smooth = averaged(activity, 7)
    flags = np.zeros(activity.shape, bool)
    for row, own in zip(flags, smooth, strict=True):
        leading = own[own > 0.5 * smooth.sum(0)]
        usual = np.quantile(leading, 0.7) if len(leading) else own.max()
        spans = runs(own > FAINT * usual, ticks(0.5))
        lengths = np.diff(spans)[:, 0]
        # An end of the recording cuts a word short, and a talker's only word counts at any length.
        lengths *= 1 + ((spans == 0) | (spans == len(row))).any(1)
        row[:] = flagged(spans[lengths >= min(ticks(SHORTEST), lengths.max(initial=0))], len(row))
    return flags


def turns_of(activity: Activity) -> Turns:
    """Generous, since a word outside its talker's turn is lost."""
    active, length = is_active(activity), activity.shape[1]
    voices = active.sum(0)
    if (voices > 1).sum() > AT_ONCE * (voices > 0).sum():
        return np.ones_like(active)
    turns = np.zeros_like(active)
    for turn, row in zip(turns, active, strict=True):
        spans = runs(row, ticks(PAUSE)) + np.array([[-1, 1]]) * ticks(MARGIN)
        # What is left before the first turn or after the last is too short to be a pause.
        starts, stops = spans.T
        starts[starts < ticks(PAUSE)], stops[stops > length - ticks(PAUSE)] = 0, length
        turn[:] = flagged(spans, length)
    return turns | (turns.mean(1) > MOSTLY).all()


def stretches(turns: Bool[np.ndarray, "talkers frames"], per_second: float) -> Iterator[Stretch]:
    """A filter also learns from the nearest frames that each of its talkers has alone.

    Talkers shift between turns, so distant frames are used only if there are too few near ones.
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
            lessons = distance == 0
            for kind, seconds in kinds:
                found = np.flatnonzero(kind & (distance > 0))
                found = found[np.argsort(distance[found], stable=True)[: int(seconds * per_second)]]
                near = found[distance[found] <= CONTEXT + 1]
                lessons[near if len(near) > ENOUGH * per_second else found] = True
            yield Stretch(slice(start, stop), talkers, np.flatnonzero(lessons))
