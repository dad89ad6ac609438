"""Read one file of a transcript, as we wrote it or as someone has edited it."""

import html
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxbss.files.errors import FileError
from jaxbss.planning.limits import MAX_NAME
from jaxbss.planning.scripts import joined
from jaxbss.planning.segments import checked_turn

WORD_JOINER = "\u2060"  # it is not seen
CLOCK = r"((?:\d{1,6}:){1,2}\d{1,2}(?:[.,]\d+)?)(?![\d:])"
STAMP = re.compile(rf"^ *\[{CLOCK}\]", re.MULTILINE)
CUE = re.compile(rf"^ *{CLOCK} *--> *{CLOCK}.*((?:\n.*\S.*)*)", re.MULTILINE)
TAG, STYLE = re.compile(r"</?[a-zA-Z][^<>]*>"), re.compile(r"\{\\[^{}]*\}")


class Cue(NamedTuple):
    name: str  # empty if it has none
    start: float
    end: float | None  # plain text has only the second in which a line starts
    text: str


def read_cues(path: Path, names: Sequence[str]) -> list[Cue]:
    """The `names` that are known may hold a colon."""
    try:
        content = path.read_bytes()
        text = re.sub("\r+\n?", "\n", content.decode(json.detect_encoding(content)))
        if path.suffix == ".json":
            return list(_of_seglst(text))
        cues = list(_of_text(text) if path.suffix == ".txt" else _of_subtitles(text, path.suffix))
        if not cues and text.removeprefix("WEBVTT").strip():
            raise ValueError("no line has a time")
        return [_named(cue, names) for cue in cues]
    except OSError as error:
        raise FileError.unreadable(path, error) from None
    except UnicodeDecodeError:
        raise FileError(path, "it is not Unicode text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise FileError(path, f"{error}. Correct that, or move the file away.") from None


def _of_seglst(text: str) -> Iterator[Cue]:
    try:
        for one in json.loads(text):
            turn = checked_turn(one["speaker"], one["start_time"], one["end_time"])
            yield Cue(turn.name, one["start_time"], one["end_time"], joined([one["words"]]))
    except (KeyError, TypeError, AttributeError):
        raise ValueError("each entry needs its speaker, start_time, end_time and words") from None


def _of_text(text: str) -> Iterator[Cue]:
    """A line without a time goes on from the one before."""
    _, *parts = STAMP.split(text)
    for clock, words in zip(parts[::2], parts[1::2], strict=True):
        yield Cue("", _seconds(clock), None, words)


def _of_subtitles(text: str, suffix: str) -> Iterator[Cue]:
    cues = CUE.findall(text)
    if len(cues) < len(re.findall(r"^[\d:.,; ]+-+>", text, re.MULTILINE)):
        raise ValueError("a subtitle lacks a time, or the empty line before it")
    for start, end, styled in cues:
        words = TAG.sub("", styled)
        words = html.unescape(words) if suffix == ".vtt" else STYLE.sub("", words)
        yield Cue("", _seconds(start), _seconds(end), words.replace(WORD_JOINER, ""))


def _named(cue: Cue, names: Sequence[str]) -> Cue:
    known = "".join(f"{re.escape(name)}|" for name in sorted(names, key=len, reverse=True))
    found = re.match(rf"\s*({known}.{{1,{MAX_NAME}}}?):\s", cue.text)
    name, words = (found[1], cue.text[found.end() :]) if found else ("", cue.text)
    return cue._replace(name=name, text=joined(words.split("\n")))


def _seconds(clock: str) -> float:
    parts = reversed(clock.replace(",", ".").split(":"))
    return round(sum(float(part) * 60**place for place, part in enumerate(parts)), 3)
