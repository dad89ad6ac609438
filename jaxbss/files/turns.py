"""Read who speaks when, from RTTM or from Audacity's labels.

A line that can be read in two ways is read as the file's other lines are, or else refused.
"""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxbss.files.errors import FileError
from jaxbss.files.turn_lines import PLAIN_TIME, RTTM_LINE, UNNAMED, Entry, entry_in, seconds_in
from jaxbss.planning.limits import MAX_TALKERS, MAX_TURNS_BYTES
from jaxbss.planning.segments import Turn, checked_turn

MARKS = {  # UTF-32's first, since UTF-16's is the start of one of them
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
THOUSANDS = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}")  # or else a time with three decimals


class Habits(NamedTuple):
    """What the lines that leave no doubt show of how a file was written."""

    marks: set[str]  # before decimals
    tails: set[int]  # how many fields follow a name
    names: set[str]
    recordings: set[str]


def read_turns(path: Path) -> dict[str, list[Turn]]:
    """Each recording's turns, by the name that the file has for it."""
    entries: dict[int, Entry] = {}
    recordings: dict[str, list[Turn]] = {}
    lines = _lines(_text_of(path))
    try:
        for number, line in enumerate(lines, 1):
            if entry := entry_in(line):
                entries[number] = entry
        habits = _habits(list(entries.values()))
        for number, entry in entries.items():
            start, end = _span(entry, habits)
            turn = checked_turn(_name(entry, habits), start, end, f"line {number} of {path}")
            recordings.setdefault(entry.recording, []).append(turn)
            if UNNAMED in recordings and len(recordings) > 1:
                raise ValueError("RTTM and Audacity's labels are mixed: keep to one of them")
    except ValueError as error:
        raise FileError(path, f"line {number}: {error}.") from None
    if not recordings:
        raise FileError(
            path, "it holds no turns. Give RTTM with SPEAKER lines, or Audacity's region labels."
        )
    return recordings


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TURNS_BYTES + 1)
    except OSError as error:
        raise FileError.unreadable(path, error) from None
    if len(content) > MAX_TURNS_BYTES:
        limit = f"{MAX_TURNS_BYTES // 2**20} MB"
        raise FileError(path, f"it is over {limit}. Keep only the lines of the recordings at hand.")
    encoding = next((name for mark, name in MARKS.items() if content.startswith(mark)), "utf-8")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        number = len(_lines(content[: error.start].decode(encoding, "replace")))
        raise FileError(path, f"line {number}: it is not Unicode text. Save it as UTF-8.") from None


def _lines(text: str) -> list[str]:
    """Files that were joined have a byte-order mark at the start of each."""
    return [line.lstrip("\ufeff").strip() for line in re.split("\r*\n|\r", text)]


def _habits(entries: list[Entry]) -> Habits:
    def marks_in(times: Iterable[str]) -> set[str]:
        return set("".join(times)) & set(".,")

    # No turn lasts for thousands of seconds, so the mark in a duration is the decimal one.
    marks = marks_in(time for one in entries for time in one.times if not THOUSANDS.fullmatch(time))
    marks = marks or marks_in(one.times[1] for one in entries if one.recording != UNNAMED)
    plain = [one.names for one in entries if len(one.names) == 1]
    # Where every name might end in a number, RTTM's own rule holds, unless it could merge people.
    tails = {tail for names in plain for tail in names} or _standard_tails(entries)
    return Habits(
        marks or {"."},
        tails,
        {name for names in plain for name in names.values()},
        {one.recording for one in entries if not one.may_be_grouped},
    )


def _standard_tails(entries: list[Entry]) -> set[int]:
    """None where the confidences would look like the numbers of "Speaker 1" and "Speaker 2"."""
    short = {one.names[max(one.names)] for one in entries}
    long = {one.names[min(one.names)] for one in entries}
    lasts = {name.split()[-1] for name in long}
    counts = all(last.isdecimal() and int(last) <= MAX_TALKERS for last in lasts)
    if counts and len(short) < len(long) and (len(short) == 1 or not lasts <= {"0", "1"}):
        return set()
    return {max(one.names) for one in entries}


def _name(entry: Entry, habits: Habits) -> str:
    by_tail = {name for tail, name in entry.names.items() if tail in habits.tails}
    known = habits.names.intersection(entry.names.values())
    if len(names := by_tail & known or by_tail | known) != 1:
        choice = " or ".join(map(repr, entry.names.values()))
        raise ValueError(f"the name may be {choice}. Give each line all its fields: {RTTM_LINE}")
    return names.pop()


def _span(entry: Entry, habits: Habits) -> tuple[float, float]:
    """The start and the end."""
    for time in entry.times:
        if THOUSANDS.fullmatch(time) and time[-4] not in habits.marks:
            raise ValueError(f"{time!r} may have a thousands separator: {PLAIN_TIME}")
    if entry.recording not in habits.recordings:
        raise ValueError(
            f"the start may have a thousands separator before {entry.times[0]!r}: {PLAIN_TIME}, "
            "and write _ for a space in the recording's name"
        )
    first, second = map(seconds_in, entry.times)
    return first, second if entry.recording == UNNAMED else first + second
