"""Who speaks when: as a user gives it, as NIST's RTTM has it, and as Audacity's labels do.

A line that can be read in two ways is read as the file's other lines are, or else refused.
"""

import json
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from jaxbss.io.formats import FileError, reading
from jaxbss.io.names import NOBODY, checked_name, numbered, recording_label, rttm_labels
from jaxbss.limits import MAX_TALKERS, MAX_TURNS_BYTES
from jaxbss.notes import Keyword, Message, errors_about

SLACK = 0.5  # seconds past the end at which a turn may start: decoders differ on a file's length
DECIMALS = 3  # of a second, as RTTM files have them
NEWLINE = re.compile("\r?\r?\n|\r")  # Windows doubles the return of text that is converted twice

UNNAMED = ""  # the recording of Audacity's labels, which do not say whose they are
# RTTM's other types of line, by NIST's evaluation plan for Rich Transcription 2009.
OTHER_TYPES = re.compile(
    r"(?i)SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|LEXEME|NON-LEX|NON-SPEECH|FILLER|EDIT|IP|SU|CB"
    r"|A/P"
)
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
THOUSANDS = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}")  # or else a time with three decimals
GROUPED = re.compile(r"(?<!\S)\+?[1-9]\d{0,2}[^\S\t]\d{3}([.,]\d*)?(?!\S)")  # as in 1 207,5
EMPTY = re.compile(r"(?i)<?NA>?")
CHANNEL = re.compile(r"(?i)<?NA>?|-?\d+|[01][.,]0+|[A-Z]|(ch|channel)_?\d+")
SUBTYPE = re.compile(r"(?i)<?NA>?|(adult_)?(fe)?male|[MF]|child|unknown|speech")
# The confidence and the look-ahead follow the name. Some of their values could also be its end.
AFTER_NAME = re.compile(rf"(?i)<NA>|{NUMBER.pattern}[%*]?|N/?A|NaN|None|null|-?inf|-")
IN_NAME = re.compile(r"(?i)\d+|N/?A|NaN|None|null|inf|-")
# Audacity puts a label's frequencies after a backslash. #REF! is a spreadsheet's lost number.
COMMENT = re.compile(r"[;\\]|#(?!N/A|[A-Z/0]+[!?]|##+\t)")
QUOTED = re.compile(r'(?<![^\t])"((?:[^"]|"")*)"(?![^\t])')  # a spreadsheet's cell
LONGEST_LINE = 2000  # characters
RTTM_LINE = "SPEAKER recording 1 start duration <NA> <NA> name <NA> <NA>"
PLAIN_TIME = "write plain seconds, as in 1207.5"


class Segment(NamedTuple):
    talker: int
    start: float
    end: float


class Turn(NamedTuple):
    name: str
    start: float
    end: float
    origin: str = ""  # where it was written, for an error to name


class Diarization(NamedTuple):
    """The talkers are in the order in which they first speak, and the segments in that of time."""

    names: list[str]
    segments: list[Segment]


class Entry(NamedTuple):
    """The fields of one line, before the other lines have settled what is in doubt."""

    recording: str
    times: list[str]  # the start, and then RTTM's duration or a label's end
    names: dict[int, str]  # each that it may have, by how many fields would follow it
    may_be_grouped: bool = False  # what passes for the channel may be the start's thousands


class Habits(NamedTuple):
    """What the lines that leave no doubt show of how a file was written."""

    marks: set[str]  # before decimals
    tails: set[int]  # how many fields follow a name
    names: set[str]
    recordings: set[str]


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


def write_rttm(path: Path, recording: str, diarization: Diarization) -> None:
    name, labels = recording_label(recording) or "recording", rttm_labels(diarization.names)
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {labels[talker]} <NA> <NA>\n"
        for talker, start, end in diarization.segments
    )
    path.write_bytes("".join(lines).encode())


def read_turns(path: Path) -> dict[str, list[Turn]]:
    """Each recording's turns, by the name that the file has for it."""
    entries: dict[int, Entry] = {}
    recordings: dict[str, list[Turn]] = {}
    lines = read_text(path).split("\n")
    try:
        for number, line in enumerate(lines, 1):
            # Files that were joined have a byte-order mark at the start of each.
            if entry := _entry_in(line.lstrip("\ufeff").strip()):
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


def read_text(path: Path) -> str:
    """In any form of Unicode, and with any system's line endings."""
    with reading(path), path.open("rb") as file:
        content = file.read(MAX_TURNS_BYTES + 1)
    if len(content) > MAX_TURNS_BYTES:
        limit = f"{MAX_TURNS_BYTES // 2**20} MB"
        raise FileError(path, f"it is over {limit}. Keep only the lines of the recordings at hand.")
    encoding = json.detect_encoding(content)
    try:
        return NEWLINE.sub("\n", content.decode(encoding))
    except UnicodeDecodeError as error:
        number = len(NEWLINE.split(error.object[: error.start].decode(encoding, "replace")))
        raise FileError(path, f"line {number}: it is not Unicode text. Save it as UTF-8.") from None


def _entry_in(line: str) -> Entry | None:
    """None for a line that holds no turn."""
    if not line or COMMENT.match(line):
        return None
    if "\0" in line or len(line) > LONGEST_LINE:
        raise ValueError("it is not a line of text. Give RTTM or Audacity's labels, saved as UTF-8")
    line = QUOTED.sub(lambda cell: cell[1].replace('""', '"'), line).strip() or line
    kind, *fields = line.split()
    if COMMENT.match(line) or OTHER_TYPES.fullmatch(kind):
        return None
    if kind.upper() == "SPEAKER":
        # In a table of RTTM's fields, an empty cell is an empty field.
        cells = line.split("\t")
        if len(cells) in (9, 10) and NOBODY in cells[5:7]:
            fields = " ".join(cell or NOBODY for cell in cells[1:]).split()
        return _speaker(fields)
    if not (fields and kind.lstrip("+-.,")[:1].isdigit()):
        raise ValueError(
            f"it starts with {kind[:20]!r}, so it is neither RTTM ({RTTM_LINE}) nor a label of "
            "Audacity's (start end name)"
        )
    return _label(line)


def _seconds_in(field: str) -> float:
    if not NUMBER.fullmatch(field):
        raise ValueError(f"{field[:20]!r} is not a time: {PLAIN_TIME}")
    return float(field.replace(",", "."))


def _label(line: str) -> Entry | None:
    """Audacity parts the fields by tabs, and people by spaces."""
    start, end, text = [*line.split(maxsplit=2), ""][:3]
    words = text.split()
    grouped = GROUPED.match(line) or GROUPED.match(line[len(start) :].lstrip())
    if grouped and words and NUMBER.fullmatch(words[0]):
        raise ValueError(f"{grouped[0]!r} may have a thousands separator: {PLAIN_TIME}")
    if _seconds_in(start) == _seconds_in(end):  # a marker
        return None
    if not words:
        raise ValueError("this label has no text: give it the name of whoever speaks")
    if "\t" in text or (words[1:] and line.count("\t") != 2 and NUMBER.fullmatch(words[0])):
        raise ValueError("this label has a column too many: keep the start, the end and the name")
    return Entry(UNNAMED, [start, end], {0: " ".join(words)})


def _speaker(fields: list[str]) -> Entry:
    """Tools and people put spaces in both names, so the first empty field shows what is what."""
    at = next((at for at in range(4, len(fields) - 2) if EMPTY.fullmatch(fields[at])), 0)
    is_whole = at and CHANNEL.fullmatch(fields[at - 3]) and SUBTYPE.fullmatch(fields[at + 1])
    if not (is_whole and (names := _names(_without_comment(fields[at + 2 :])))):
        raise ValueError(
            "a field is missing or extra, a time has a space in it, or it has no name. "
            f"Write: {RTTM_LINE}"
        )
    *recording, channel, start, duration = fields[:at]
    ends_as_channel = recording[1:] and CHANNEL.fullmatch(recording[-1])
    grouped = GROUPED.search(f"{channel} {start} {duration}")
    return Entry(" ".join(recording), [start, duration], names, bool(ends_as_channel and grouped))


def _without_comment(words: list[str]) -> list[str]:
    """A comment comes after the last field, so a # or a ; before that is part of the name."""
    for at, word in enumerate(words):
        if not at or not word.startswith(("#", ";")):
            continue
        before, rest = " ".join(words[:at]).upper(), " ".join(words[at:]).upper()
        if NOBODY not in before and (NOBODY in rest or re.match(r"# ?\d", rest)):
            continue
        if word.startswith(";;") or any(map(_ends_name, words[1:at])):
            return words[:at]
        raise ValueError(f"{word!r} may begin a comment or be part of the name. Write: {RTTM_LINE}")
    return words


def _names(words: list[str]) -> dict[int, str]:
    """A name has one word at least, and up to two fields follow it."""
    names = {}
    for tail in range(min(3, len(words))):
        name, rest = words[: len(words) - tail], words[len(words) - tail :]
        is_closed = [word.upper() for word in rest] == [NOBODY] * 2
        is_name = NOBODY not in map(str.upper, name) and (
            is_closed or not any(map(_ends_name, name))
        )
        if is_name and all(map(AFTER_NAME.fullmatch, rest)):
            names[tail] = " ".join(name)
    return names


def _ends_name(word: str) -> bool:
    return bool(AFTER_NAME.fullmatch(word)) and not IN_NAME.fullmatch(word)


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
    first, second = map(_seconds_in, entry.times)
    return first, second if entry.recording == UNNAMED else first + second
