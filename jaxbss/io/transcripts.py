"""Who said what, as plain text, as subtitles, and as the SegLST that meeteval reads."""

import html
import json
import os
import re
from bisect import bisect
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

from jaxbss.io.formats import FileError
from jaxbss.io.names import recording_label
from jaxbss.io.turns import checked_turn, read_text
from jaxbss.limits import MAX_NAME

FORMAT = 1
SEGLST = "transcript.json"
TRANSCRIPTS = ("transcript.txt", "transcript.srt", "transcript.vtt", SEGLST)
UNTIMED = 8.0  # seconds for a line that was added to the plain text: as long as any of ours
WORD_JOINER = "\u2060"  # it is not seen
CLOCK = r"((?:\d{1,6}:){1,2}\d{1,2}(?:[.,]\d+)?)(?![\d:])"
STAMP = re.compile(rf"^ *\[{CLOCK}\]", re.MULTILINE)
CUE = re.compile(rf"^ *{CLOCK} *--> *{CLOCK}.*((?:\n.*\S.*)*)", re.MULTILINE)
TAG, STYLE = re.compile(r"</?[a-zA-Z][^<>]*>"), re.compile(r"\{\\[^{}]*\}")
# Scripts that are written without spaces between words.
UNSPACED = re.compile(
    "[\u0e00-\u109f"  # Thai, Lao, Tibetan and Burmese
    "\u1780-\u17ff"  # Khmer
    "\u3000-\u30ff\u3400-\u9fff\uf900-\ufaff\uff00-\uff9f\U00020000-\U0003ffff]"  # kana and Han
)


class Line(NamedTuple):
    """Of a transcript."""

    talker: int
    start: float
    end: float
    text: str


class Cue(NamedTuple):
    """A line as one file has it, which someone may have edited."""

    name: str  # empty if it has none
    start: float
    end: float | None  # plain text has only the second in which a line starts
    text: str


def joined(parts: Iterable[str]) -> str:
    """One line, with a space between two parts unless their script has none."""

    def added(text: str, part: str) -> str:
        is_unspaced = UNSPACED.match(text[-1:]) and UNSPACED.match(part)
        return text + part if is_unspaced else f"{text} {part}".strip()

    return reduce(added, (" ".join(part.split()) for part in parts), "")


def write_transcripts(
    folder: Path, recording: str, names: Sequence[str], lines: Sequence[Line]
) -> None:
    contents = (
        "".join(f"[{_clock(one.start)[:-4]}] {names[one.talker]}: {one.text}\n" for one in lines),
        "".join(_srt(number, names[one.talker], one) for number, one in enumerate(lines, 1)),
        "WEBVTT\n\n" + "".join(_vtt(names[one.talker], one) for one in lines),
        _seglst(recording_label(recording), names, lines),
    )
    for name, content in zip(TRANSCRIPTS, contents, strict=True):
        (folder / name).write_bytes(content.encode())


def _srt(number: int, name: str, line: Line) -> str:
    """SubRip has no escapes, so whatever could begin a tag or a time is broken up unseen."""
    text = re.sub(r"[<{\\]|-(?=->)", rf"\g<0>{WORD_JOINER}", f"{name}: {line.text}")
    return f"{number}\n{_span(line).replace('.', ',')}\n{text}\n\n"


def _vtt(name: str, line: Line) -> str:
    """Browsers do not show the name in a voice tag, so it stands in the text too."""
    name, text = (html.escape(one, quote=False) for one in (name, line.text))
    return f"{_span(line)}\n<v {name}>{name}: {text}\n\n"


def _seglst(recording: str, names: Sequence[str], lines: Sequence[Line]) -> str:
    """It is a bare list, so each entry carries the format's number."""
    entries = [
        {
            "session_id": recording,
            "speaker": names[talker],
            "start_time": start,
            "end_time": end,
            "words": text,
            "format": FORMAT,
        }
        for talker, start, end, text in lines
    ]
    return json.dumps(entries, indent=2) + "\n"


def _span(line: Line) -> str:
    return f"{_clock(line.start)} --> {_clock(line.end)}"


def _clock(seconds: float) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"


def read_transcript(folder: Path, names: list[str], edited: Collection[str] = ()) -> list[Line]:
    """What `write_transcripts` wrote, with the changes in the files that were `edited`.

    Where two of those change one line, the later counts. A name that is new is added to `names`.
    """
    paths = [folder / name for name in reversed(TRANSCRIPTS) if (folder / name).is_file()]
    changed = sorted((one for one in paths if one.name in edited), key=os.path.getmtime)
    timed = [one for one in paths if one not in changed and one.suffix != ".txt"]
    first = next(iter([*timed, *(one for one in changed if one.suffix != ".txt"), *paths]))
    cues = before = [_completed(cue, []) for cue in _read_cues(first, names)]
    for path in changed:
        before = sorted(map(_rounded, before), key=lambda cue: cue.start)
        after = [_rounded(_completed(cue, before)) for cue in _read_cues(path, names)]
        cues = _merged(list(map(_rounded, cues)), set(before), after)
    names += dict.fromkeys(cue.name for cue in cues if cue.name not in names)
    lines = (Line(names.index(name), start, end or start, text) for name, start, end, text in cues)
    return sorted(lines, key=lambda line: (line.start, line.talker))


def _read_cues(path: Path, names: Sequence[str]) -> list[Cue]:
    """The `names` that are known may hold a colon."""
    text = read_text(path)
    try:
        if path.suffix == ".json":
            return list(_of_seglst(text))
        cues = list(_of_text(text) if path.suffix == ".txt" else _of_subtitles(text, path.suffix))
        if not cues and text.removeprefix("WEBVTT").strip():
            raise ValueError("no line has a time")
        return [_named(cue, names) for cue in cues]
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


def _completed(cue: Cue, before: Sequence[Cue]) -> Cue:
    """The name or the times that it lacks are those of the line that it was made from."""
    first, last = (bisect(before, cue.start + by, key=lambda one: one.start) for by in (-1, 1))
    like = max(
        before[max(first - 1, 0) : last],
        key=lambda one: (int(one.start) == int(cue.start), one.text == cue.text, one[0] == cue[0]),
        default=cue,
    )
    if cue.end is None:
        is_same = like.end is not None and int(like.start) == cue.start
        start, end = like[1:3] if is_same else (cue.start, cue.start + UNTIMED)
        cue = cue._replace(start=start, end=end)
    return cue._replace(name=cue.name or like.name)


def _rounded(cue: Cue) -> Cue:
    return cue._replace(start=round(cue.start, 3), end=round(cue.end or cue.start, 3))


def _merged(cues: Sequence[Cue], before: set[Cue], after: Sequence[Cue]) -> list[Cue]:
    """The `cues` with what one file changed from `before` to `after`."""
    added = [cue for cue in after if cue not in before]
    kept, spans = set(after), {cue[1:3] for cue in added}
    stays = (cue for cue in cues if (cue in kept if cue in before else cue[1:3] not in spans))
    return [*stays, *added]
