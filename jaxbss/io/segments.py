"""Who speaks when, as a user gives it, and its checks."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

from jaxbss.io.names import checked_name, numbered
from jaxbss.limits import MAX_TALKERS
from jaxbss.notes import Keyword, Message, errors_about

SLACK = 0.5  # seconds past the end at which a turn may start: decoders differ on a file's length
DECIMALS = 3  # of a second, as RTTM files have them


class Segment(NamedTuple):
    talker: int
    start: float
    end: float


class Line(NamedTuple):
    """Of a transcript."""

    talker: int
    start: float
    end: float
    text: str


class Turn(NamedTuple):
    name: str
    start: float
    end: float
    origin: str = ""  # where it was written, for an error to name


class Diarization(NamedTuple):
    """The talkers are in the order in which they first speak, and the segments in that of time."""

    names: list[str]
    segments: list[Segment]


def checked_turn(name: object, start: object, end: object, origin: str = "") -> Turn:
    """A number for a name is a row of an earlier result."""
    if not (isinstance(start, Real) and isinstance(end, Real)):
        raise ValueError(f"the start and the end must be seconds, but got {start!r} and {end!r}")
    first, last = (round(float(time), DECIMALS) + 0.0 for time in (start, end))
    if not 0 <= first <= last < math.inf:
        raise ValueError(
            f"a turn must start at 0 s or later and end after that, but runs from {first:g} to "
            f"{last:g} s"
        )
    text = numbered(int(name)) if isinstance(name, Integral) and int(name) >= 0 else name
    return Turn(checked_name(text), first, last, origin)


def turns_in(segments: Any) -> list[Turn]:
    """From the (name, start, end) that `find_talkers` takes."""
    if isinstance(segments, str | bytes) or not isinstance(segments, Iterable):
        raise ValueError(
            f"segments must be a list of (name, start, end), but got {segments!r:.60}. For an RTTM "
            "file, use jaxbss talkers --rttm"
        )
    turns = []
    for index, one in enumerate(segments):
        with errors_about(origin := f"segments[{index}]"):
            if not isinstance(one, tuple | list) or len(one) != 3:
                raise ValueError(f"expected (name, start, end), but got {one!r:.60}")
            turns.append(checked_turn(one[0], one[1], one[2], origin))
    return turns


def diarization_of(turns: Iterable[Turn], seconds: float, bounds: tuple[int, int]) -> Diarization:
    """It is the same in whatever order the turns come. One talker's turns that touch are joined."""
    spans: dict[str, list[list[float]]] = {}
    for name, start, end, origin in sorted(turns, key=lambda turn: (turn.start, turn.name)):
        if start > seconds + SLACK:
            raise ValueError(
                f"{origin}: this turn starts at {start:g} s, but the recording ends at "
                f"{seconds:.1f} s. Check that the times are in seconds, and are this recording's"
            )
        if start < (end := min(end, round(seconds, DECIMALS))):
            own = spans.setdefault(name, [])
            if own and start <= own[-1][1]:
                own[-1][1] = max(own[-1][1], end)
            else:
                own.append([start, end])
    _require_count(len(spans), bounds)
    segments = (Segment(row, *span) for row, own in enumerate(spans.values()) for span in own)
    return Diarization(list(spans), sorted(segments, key=lambda one: (one.start, one.talker)))


def _require_count(count: int, bounds: tuple[int, int]) -> None:
    named = Keyword("segments"), f" names {count} talker{'s' * (count != 1)}"
    if count > MAX_TALKERS:
        cure = "Check that each line's label is a person, or cut the recording into parts"
        raise ValueError(Message(*named, f", and the limit is {MAX_TALKERS}. {cure}"))
    if not bounds[0] <= count <= bounds[1]:
        raise ValueError(
            Message(*named, ", which ", Keyword("n_talkers"), " forbids: leave it out")
        )
