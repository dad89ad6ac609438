"""The folder of one recording's results, and the manifest that says what they were made from.

Writes are atomic: a result is made in a hidden draft, and appears whole or not at all.
"""

import glob
import hashlib
import json
import os
import re
import shutil
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, get_args, get_origin

from jaxbss import __version__
from jaxbss.cli.interrupts import let_go_of
from jaxbss.io.formats import FORMATS, FileError
from jaxbss.io.names import folded

MANIFEST = "jaxbss.json"
REPORT = "report.html"
MIXTURE = "mixture.wav"
RTTM = "talkers.rttm"
MAX_MANIFEST_BYTES = 2**20
EDITED = "a {} that was changed after it was written"

Plain = str | int | float | bool

_MOVING = threading.Lock()  # held while a draft is created or published


@dataclass(frozen=True)
class Manifest:
    inputs: list[str]
    input_sha256: list[str]
    options: dict[str, Plain]
    output_sha256: dict[str, str]
    # Format 2 adds these.
    version: str = __version__
    command: str = "separate"
    settings: dict[str, Plain] = field(default_factory=dict)
    channels: list[int] = field(default_factory=list)
    sync: bool = False
    audio_format: str = "wav"
    # Format 3 is for `talkers`. It holds what a transcript or a report needs, to be added later.
    names: list[str] = field(default_factory=list)
    microphones: list[int] = field(default_factory=list)  # empty if they are not known
    choice: str = ""
    remarks: list[str] = field(default_factory=list)  # each begins "note: " or "warning: "
    transcription: dict[str, Plain] = field(default_factory=dict)
    # Format 4 says what else those two were made from, so that neither goes stale.
    model_revision: str = ""  # empty if it is not known
    transcribed_turns: str = ""  # the digest of the RTTM, if it was edited
    reported_edits: dict[str, str] = field(default_factory=dict)  # each edited file's digest
    # No format stores these. `_migrated` derives them.
    synonyms: tuple[tuple[str, Plain], ...] = ()  # other values of options that ask for the same
    starts_with_first_file: bool = False  # and not with the earliest

    @property
    def audio(self) -> list[str]:
        """The names of the audio files. Of `talkers`, the background's is the last."""
        suffixes = tuple(form.suffix for form in FORMATS.values())
        return [name for name in self.output_sha256 if name.endswith(suffixes)]

    @property
    def told(self) -> list[tuple[str, str]]:
        """The level and the text of each remark."""
        return [remark.partition(": ")[::2] for remark in self.remarks]

    def with_files(self, folder: Path, names: Iterable[str]) -> "Manifest":
        written = {name: sha256(folder / name) for name in names}
        return replace(self, output_sha256=self.output_sha256 | written)

    def write(self, folder: Path) -> None:
        (folder / MANIFEST).write_bytes(json.dumps(self._stored(), indent=2).encode() + b"\n")

    def is_in(self, folder: Path) -> bool:
        return (found := read_manifest(folder)) is not None and found._stored() == self._stored()

    def _stored(self) -> dict[str, Any]:
        """In the oldest format that holds all that is needed later."""
        number = 3 if self.command == "talkers" else 2
        if self.model_revision or self.transcribed_turns or self.reported_edits:
            number = 4
        return {"format": number} | {name: getattr(self, name) for name in LAYOUTS[number]}

    def differences(self, wanted: "Manifest") -> list[str]:
        """The names of what the two were asked for differently. The version is not one."""
        mine, theirs = self._choices(), wanted._choices()
        mine.update(pair for pair in self.synonyms if pair in theirs.items())
        return [name for name in mine | theirs if mine.get(name) != theirs.get(name)]

    def _choices(self) -> dict[str, Any]:
        settings = {f"--set {name}": value for name, value in self.settings.items()}
        sync = "--no-sync" if self.command == "talkers" else "--sync"
        flags = {"--channels": self.channels, sync: self.sync, "--format": self.audio_format}
        return self.options | settings | flags | {"command": self.command}

    def unchanged_outputs(self, folder: Path) -> set[str]:
        """The names of the outputs that are still as they were written."""
        files = (path for path in folder.iterdir() if path.name in self.output_sha256)
        digests = {path.name: sha256(path) for path in files if path.is_file()}
        return {name for name, _ in digests.items() & self.output_sha256.items()}


# For each format, the fields that it has, and what each must hold.
_TYPES = [(one.name, one.type) for one in fields(Manifest)]
LAYOUTS = {number: dict(_TYPES[:count]) for number, count in enumerate((4, 10, 15, 18), 1)}


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it has none that this version understands."""
    path = folder / MANIFEST
    if not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as file:
            content = json.loads(file.read(MAX_MANIFEST_BYTES))
        layout = LAYOUTS[content["format"]]
    except (OSError, ValueError, RecursionError, KeyError, TypeError):
        return None
    if not all(_is_a(content.get(key), kind) for key, kind in layout.items()):
        return None
    return _migrated({key: content[key] for key in layout})


def _migrated(content: dict[str, Any]) -> Manifest:
    """What any release wrote, in today's terms. Fields that its format lacks have the defaults."""
    content.setdefault("version", "0.1.0")
    manifest = Manifest(**content)
    if manifest.command == "talkers" and not manifest.names:
        manifest = replace(manifest, names=[Path(name).stem for name in manifest.audio[:-1]])
    if manifest.version in ("0.1.0", "0.2.0", "0.3.0"):
        # They stored their default reference as 0, just as they did a channel 0 that was given.
        synonyms = (("ref_mic", "auto"),) * (manifest.options.get("ref_mic") == 0)
        manifest = replace(manifest, synonyms=synonyms, starts_with_first_file=True)
    return manifest


def _is_a(value: Any, annotation: Any) -> bool:
    if get_origin(annotation) not in (list, dict):
        return isinstance(value, annotation)
    items, kind = value.values() if isinstance(value, dict) else value, get_args(annotation)[-1]
    return isinstance(value, get_origin(annotation)) and all(isinstance(one, kind) for one in items)


def sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FileError.unreadable(path, error) from None


def results_in(folder: Path, coming: Iterable[str] = ()) -> set[str]:
    """The files in `folder` that a new result would replace, if it has files like `coming`."""
    if not os.path.isdir(folder):
        return set()
    manifest = read_manifest(folder)
    kinds = {_kind(name) for name in (MANIFEST, *coming)}
    listed = set(map(folded, manifest.output_sha256 if manifest else ()))
    return {
        path.name
        for path in folder.iterdir()
        if (folded(path.name) in listed or _kind(path.name) in kinds) and not path.is_dir()
    }


def _kind(name: str) -> str:
    """One name for Source_1.wav, source_2.wav and so on."""
    return re.sub(r"^(source|talker)_\d+\.", r"\1_1.", folded(name))


def refusal(folder: Path, holds: str) -> FileError:
    cure = "Replace it with --overwrite, or choose a folder with -o."
    return FileError(folder, f"holds {holds}. {cure}")


@contextmanager
def atomic_folder(folder: Path, adding: bool = False) -> Iterator[Path]:
    """A draft: a hidden folder to write into. On success its files replace those of the result.

    With `adding` they replace only their namesakes.
    """
    _remove_drafts(folder)
    # Inside an existing folder, which may be a link to another disk.
    draft = _new_draft_name(folder if folder.is_dir() else folder.parent, folder)
    with _MOVING:
        draft.mkdir(parents=True)
    try:
        yield draft
        for path in draft.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        with _MOVING:
            if draft.parent == folder:
                _swap_files(draft, folder, adding)
            else:
                draft.rename(folder)
    except FileNotFoundError:
        if not draft.exists():
            raise FileError(folder, "another run took over this result. Let it finish.") from None
        raise
    finally:
        with suppress(OSError):
            _discard(draft, folder)


def _swap_files(draft: Path, folder: Path, adding: bool) -> None:
    """Move the old result out and the new one in, and leave the folder's other files alone."""
    # The manifest vouches for the rest, so it is the first to go and the last to come.
    new = sorted((path.name for path in draft.iterdir()), key=lambda name: name == MANIFEST)
    old = sorted(results_in(folder, new), key=lambda name: name != MANIFEST)
    old = [name for name in old if folded(name) in new or not adding]
    # These marks let a later run undo the swap, for as long as the new manifest has not moved.
    for name in new:
        (draft / f"{name}.new").touch()
    try:
        for name in old:
            (folder / name).rename(draft / f"{name}.old")
        for name in new:
            (draft / name).rename(folder / name)
    except BaseException:
        if not (draft / MANIFEST).exists():
            with suppress(OSError):
                (folder / MANIFEST).rename(draft / MANIFEST)
        raise


def abandon_drafts(folders: Iterable[Path]) -> None:
    """For a process that is about to end: delete its drafts, and let it publish no more."""
    _MOVING.acquire()
    for folder in folders:
        for draft in _drafts_of(folder):
            let_go_of(draft)
        _remove_drafts(folder)


def restore(folder: Path) -> None:
    """Put back the result that a run was replacing at the moment when it was killed."""
    if any(map(_is_half_moved, _drafts_of(folder))):
        _remove_drafts(folder)


def _is_half_moved(draft: Path) -> bool:
    return os.path.exists(draft / MANIFEST) and os.path.exists(draft / f"{MANIFEST}.new")


def _drafts_of(folder: Path) -> list[Path]:
    pattern, places = f"{_draft_prefix(folder)}*", (folder, folder.parent)
    return [place / name for place in places for name in glob.glob(pattern, root_dir=place)]


def _remove_drafts(folder: Path) -> None:
    """Delete what killed runs have left of a result for `folder`."""
    for draft in _drafts_of(folder):
        # Renamed first, so that a run that is still alive cannot publish half of it.
        doomed = _new_draft_name(draft.parent, folder)
        with suppress(OSError):
            draft.rename(doomed)
            _discard(doomed, folder)


def _discard(draft: Path, folder: Path) -> None:
    """Undo any swap that it began. If that fails it stays, since it holds the old result."""
    if _is_half_moved(draft):
        for mark in list(draft.glob("*.new")):
            if not (draft / mark.stem).exists():
                with suppress(FileNotFoundError):
                    (folder / mark.stem).rename(draft / mark.stem)
            if mark.stem != MANIFEST:
                mark.unlink()
        for old in sorted(draft.glob("*.old"), key=lambda path: path.stem == MANIFEST):
            old.rename(folder / old.stem)
    shutil.rmtree(draft, ignore_errors=True)


def _draft_prefix(folder: Path) -> str:
    return f".jaxbss-draft-{hashlib.sha256(os.fsencode(folder.name)).hexdigest()[:12]}-"


def _new_draft_name(parent: Path, folder: Path) -> Path:
    return parent / f"{_draft_prefix(folder)}{uuid.uuid4().hex[:12]}"
