"""Names from outside: which are allowed, and how they are spelled where text is restricted."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count

from jaxbss.limits import MAX_NAME
from jaxbss.notes import Note

# Control and format characters, undecodable bytes, and line and paragraph separators.
INVISIBLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
JOINERS = "\u200c\u200d"  # Persian, the scripts of India and emoji are spelled with these
# Control characters, and the bytes of a file's name that are in no encoding.
NOT_TEXT = re.compile(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]")
# Control characters, undecodable bytes, line breaks, and what turns the rest of a line around.
NOT_IN_NAMES = re.compile(r"[\0-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")
NOT_IN_FILE_NAMES = re.compile(r'[/\\:*?"<>|]|^[. -]|[. ]$')
DEVICES = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d|conin\$|conout\$) *(\.|$)")  # on Windows
MOST_BYTES = 200  # of a stem: file systems allow 255 in all
NOBODY = "<NA>"  # RTTM's word for an empty field
# How diarizers and jaxbss label people whom they do not know: 3, SPEAKER_00, spk1, Speaker B.
ANONYMOUS = re.compile(
    r"(?i)0?\d|1[0-2]|(speaker|talker|spkr?|s)[ _#-]*\d\d?|(speaker|talker)[ _-][a-z]"
)


def printable(text: str) -> str:
    """Spell out, as escapes, the characters that would move a cursor or reorder a line."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in INVISIBLE and character not in JOINERS
        else character
        for character in text
    )


def checked_name(name: object) -> str:
    """In one Unicode form, and without white space around it."""
    if not isinstance(name, str) or not (text := unicodedata.normalize("NFC", name).strip()):
        raise ValueError(f"a talker's name must be text that is not empty, but got {name!r}")
    if len(text) > MAX_NAME:
        raise ValueError(f"a name has {MAX_NAME} characters at most: shorten {text[:20]!r}...")
    if found := NOT_IN_NAMES.search(text):
        raise ValueError(f"the name {text!r} holds the control character {found[0]!r}: remove it")
    return text


def numbered(row: int) -> str:
    return f"talker_{row + 1}"


def filled(names: Sequence[str | None], taken: Iterable[str] = ()) -> list[str]:
    """Whoever has no name gets their number, or one past all the talkers' if that is in use."""
    used = {folded(name) for name in (*names, *taken) if name}
    return [
        name or _first_free(map(numbered, chain([row], count(len(names)))), used)
        for row, name in enumerate(names)
    ]


def file_stems(names: Sequence[str], taken: Iterable[str]) -> list[str]:
    """Each is a plain file name on every system, and differs from the others and from `taken`."""
    stems = (
        NOT_IN_FILE_NAMES.sub("_", name.encode()[:MOST_BYTES].decode(errors="ignore"))
        for name in names
    )
    return _distinct(["_" * bool(DEVICES.match(stem)) + stem for stem in stems], taken)


def rttm_labels(names: Sequence[str]) -> list[str]:
    """Spaces part an RTTM's fields, so a label has none."""
    return _distinct([re.sub(r"\s", "_", name) for name in names], [NOBODY])


def recording_label(recording: str) -> str:
    """What RTTM and SegLST call a recording. It has no spaces either."""
    return NOT_TEXT.sub(lambda found: printable(found[0]), re.sub(r"\s", "_", recording))


def lookalike_notes(names: Sequence[str]) -> tuple[Note, ...]:
    """Someone who types labels may slip, and so make two people of one."""
    spellings = defaultdict(list)
    for name in names:
        spellings[re.sub(r"[\s_]", "", folded(unicodedata.normalize("NFKC", name)))].append(name)
    cure = "are taken for different people. If they are one, spell the name alike everywhere"
    groups = (" and ".join(map(repr, group)) for group in spellings.values() if group[1:])
    return tuple(Note("similar-names", f"{group} {cure}") for group in groups)


def folded(name: str) -> str:
    """One spelling for names that macOS or Windows take to be the same."""
    return unicodedata.normalize("NFC", name).casefold().rstrip(". ")


def _distinct(names: Sequence[str], taken: Iterable[str]) -> list[str]:
    """Namesakes become anna, anna-2, anna-3, ..."""
    used = set(map(folded, taken))

    def candidates(name: str) -> Iterator[str]:
        others = (f"{name}-{number}" for number in count(2))
        return chain([name], (other for other in others if other not in names))

    return [_first_free(candidates(name), used) for name in names]


def _first_free(candidates: Iterable[str], used: set[str]) -> str:
    name = next(name for name in candidates if folded(name) not in used)
    used.add(folded(name))
    return name
