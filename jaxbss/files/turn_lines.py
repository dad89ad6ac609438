"""The fields of one line of RTTM or of Audacity's labels."""

import re
from typing import NamedTuple

from jaxbss.planning.names import NOBODY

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
