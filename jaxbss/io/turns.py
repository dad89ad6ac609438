"""Read who speaks when, from RTTM or from Audacity's labels.

A line that can be read in two ways is read as the file's other lines are, or else refused.
"""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxbss.io.formats import FileError
from jaxbss.io.names import NOBODY, printable, rttm_labels
from jaxbss.io.segments import Diarization, Turn, checked_turn
from jaxbss.limits import MAX_TALKERS, MAX_TURNS_BYTES

# Who speaks when, in NIST's Rich Transcription Time Marked format.

# Control characters, and the bytes of a file's name that are in no encoding.
NOT_TEXT = re.compile(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]")


def recording_label(recording: str) -> str:
    """Spaces part the fields, so it has none."""
    return NOT_TEXT.sub(lambda found: printable(found[0]), re.sub(r"\s", "_", recording))


def write_rttm(path: Path, recording: str, diarization: Diarization) -> None:
    name, labels = recording_label(recording) or "recording", rttm_labels(diarization.names)
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {labels[talker]} <NA> <NA>\n"
        for talker, start, end in diarization.segments
    )
    path.write_bytes("".join(lines).encode())


# The fields of one line of RTTM or of Audacity's labels.

UNNAMED = ""  # the recording of Audacity's labels, which do not say whose they are
# RTTM's other types of line, by NIST's evaluation plan for Rich Transcription 2009.
OTHER_TYPES = re.compile(
    r"(?i)SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|LEXEME|NON-LEX|NON-SPEECH|FILLER|EDIT|IP|SU|CB"
    r"|A/P"
)
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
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


class Entry(NamedTuple):
    recording: str
    times: list[str]  # the start, and then RTTM's duration or a label's end
    names: dict[int, str]  # each that it may have, by how many fields would follow it
    may_be_grouped: bool = False  # what passes for the channel may be the start's thousands


def entry_in(line: str) -> Entry | None:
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


def seconds_in(field: str) -> float:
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
    if seconds_in(start) == seconds_in(end):  # a marker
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
