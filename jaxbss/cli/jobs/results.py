"""The folder of one recording's results, which appear whole or not at all."""

import glob
import hashlib
import os
import re
import shutil
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxbss.cli.interrupts import let_go_of
from jaxbss.cli.jobs.manifest import MANIFEST, read_manifest
from jaxbss.io.formats import FileError
from jaxbss.io.names import folded

REPORT = "report.html"
MIXTURE = "mixture.wav"
RTTM = "talkers.rttm"

# Held while a draft is created or published.
_MOVING = threading.Lock()


def require_folder(folder: Path) -> None:
    """Refuse a place for results that is, or lies under, a file."""
    for path in (folder, *folder.parents):
        if os.path.lexists(path) and not os.path.isdir(path):
            raise FileError(path, "not a folder, so no result can go there. Choose one with -o.")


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


def refusal(folder: Path, holds: str) -> FileError:
    cure = "Replace it with --overwrite, or choose a folder with -o."
    return FileError(folder, f"holds {holds}. {cure}")


def changed_file(names: Iterable[str]) -> str:
    return f"a {min(names)} that was changed after it was written"


def _kind(name: str) -> str:
    """One name for Source_1.wav, source_2.wav and so on."""
    return re.sub(r"^(source|talker)_\d+\.", r"\1_1.", folded(name))


@contextmanager
def draft_of(folder: Path, adding: bool = False) -> Iterator[Path]:
    """A hidden folder to write into. On success its files replace the result in `folder`.

    With `adding` they replace only their namesakes.
    """
    _remove_drafts(folder)
    # Inside an existing folder, which may be a link to another disk.
    draft = _new_draft_name(folder if folder.is_dir() else folder.parent, folder)
    created = False
    try:
        with _MOVING:
            draft.mkdir(parents=True)
        created = True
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
        if created and not draft.exists():
            raise FileError(folder, "another run took over this result. Let it finish.") from None
        raise
    finally:
        with suppress(OSError):
            _discard(draft, folder)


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
    return [
        parent / name
        for parent in (folder, folder.parent)
        for name in glob.glob(f"{_draft_prefix(folder)}*", root_dir=parent)
    ]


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
