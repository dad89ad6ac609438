"""The talkers of a whole recording: those of each window, matched with those heard before."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbss.planning.limits import MAX_TALKERS
from jaxbss.planning.sources import Source
from jaxbss.source.network.layers import Weights
from jaxbss.talkers import likeness
from jaxbss.talkers.checking import checked
from jaxbss.talkers.counting import SHORT, Found, talkers_in
from jaxbss.talkers.likeness import Marks
from jaxbss.talkers.listening import TICK, TICK_SECONDS, Activity, count_ticks, listen, ticks
from jaxbss.talkers.turns import is_active

WINDOW = ticks(64)
MOST_KNOWN = 3 * MAX_TALKERS
# Over many windows a stray place is bound to pass for a talker now and then.
CERTAIN, CERTAIN_SECONDS = 0.72, 1.5


class Roster(NamedTuple):
    """Who is there, in the order in which they first speak.

    Attributes:
        activity: how much speech comes from each talker, every 32 ms: (talkers, ticks).
        microphones: the channel of which each has the largest share.

    Example:
        >>> jaxbss.talkers.count(jaxbss.demo_recording().mixture).microphones.shape
        (2,)
    """

    activity: Activity
    microphones: Int[np.ndarray, " talkers"]


class _Known(NamedTuple):
    marks: Marks
    heard: Float[np.ndarray, " channels"]
    parts: tuple[tuple[int, Float[np.ndarray, " ticks"]], ...]  # a window's start, and activity
    is_certain: bool

    def joined(self, other: "_Known") -> "_Known":
        marks, certain = self.marks.joined(other.marks), self.is_certain or other.is_certain
        return _Known(marks, self.heard + other.heard, self.parts + other.parts, certain)


def roster_of(
    source: Source,
    gains: Float[np.ndarray, " channels"],
    weights: Weights,
    n_talkers: int | None,
    progress: Callable[[float], None] = lambda done: None,
) -> Roster:
    """`source` is at the network's rate, and `gains` bring its channels to unit power."""
    n_ticks, most = count_ticks(source.n_samples), MAX_TALKERS if n_talkers is None else n_talkers
    edges = np.linspace(0, n_ticks, -(-n_ticks // WINDOW) + 1).astype(int).tolist()
    is_short, known = len(edges) == 2, list[_Known]()
    for start, stop in pairwise(edges):
        x = source.read(start * TICK, stop * TICK)
        sound = listen(x, weights, gains)
        found = talkers_in(sound, (n_talkers or 0) * is_short, most)
        if n_talkers is None and n_ticks < SHORT:
            found = checked(
                found, np.float32((x - x.mean(1, keepdims=True)) * gains[:, None]), sound, weights
            )
        known = _with(known, found, start, stop)
        known = _fewer(known, MOST_KNOWN)
        progress(stop / n_ticks)
    if not is_short and n_talkers is None:
        most = min(most, max(sum(one.is_certain for one in known), 1))
    known = _fewer(known, most)
    activity = np.zeros((len(known), n_ticks), np.float32)
    for row, one in zip(activity, known, strict=True):
        for start, part in one.parts:
            row[start : start + len(part)] += part
    order = np.argsort(is_active(activity).argmax(1), stable=True)
    return Roster(activity[order], np.array([known[k].heard.argmax() for k in order], int))


def _with(known: list[_Known], found: list[Found], start: int, stop: int) -> list[_Known]:
    if not found:
        return known
    seconds = is_active(np.stack([one.activity for one in found])).sum(1) * TICK_SECONDS
    known = known + [
        _Known(
            marks,
            heard,
            ((start, activity[: stop - start]),),
            standing > CERTAIN and time > CERTAIN_SECONDS,
        )
        for (marks, activity, standing, heard), time in zip(found, seconds, strict=True)
    ]
    while start and len(known) > 1:
        alike = likeness.likeness([one.marks for one in known])
        # Their voices' likeness must not join two whom one window has told apart.
        windows = [{at for at, _ in one.parts} for one in known]
        alike -= [[0.3 * len(a & b) / min(len(a), len(b)) for a in windows] for b in windows]
        if alike.max() <= likeness.SAME:
            break
        known = _joined(known, *divmod(int(alike.argmax()), len(known)))
    return known


def _fewer(known: list[_Known], most: int) -> list[_Known]:
    """The least certain and then the least heard become part of whom they are most like."""
    while len(known) > most:
        least = min(range(len(known)), key=lambda k: (known[k].is_certain, known[k].marks.amount))
        nearest = likeness.likeness([one.marks for one in known])[least].argmax()
        known = _joined(known, int(nearest), least)
    return known


def _joined(known: list[_Known], kept: int, other: int) -> list[_Known]:
    both = known[kept].joined(known[other])
    return [both if k == kept else one for k, one in enumerate(known) if k != other]
