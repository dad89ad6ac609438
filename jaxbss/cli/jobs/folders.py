"""Which files to separate, and a folder of its own for the results of each."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path

from jaxbss.cli.jobs.manifest import MANIFEST, read_manifest
from jaxbss.cli.jobs.results import REPORT, results_in
from jaxbss.io.formats import READABLE_SUFFIXES, FileError
from jaxbss.io.names import folded

# Each recording's result folder, and the files that hold its channels.
Recordings = dict[Path, tuple[Path, ...]]


def find_recordings(paths: Sequence[Path], output: Path, coming: Sequence[str]) -> Recordings:
    """Map a result folder in `output` to each file given, or found under a folder given.

    A result will hold files like those named in `coming`.
    """
    unique: dict[Hashable, Path] = {}
    for file in _expand(paths, output, coming, descend=True):
        unique.setdefault(_identity(file), file)
    files = list(unique.values())
    folders = _result_folders(files, output)
    return _sparing_inputs({folders[file]: (file,) for file in files}, coming)


def find_stack(paths: Sequence[Path], output: Path, coming: Sequence[str]) -> Recordings:
    """Map one result folder, named after the first path, to all files as one recording."""
    first = _as_on_disk(paths[0])
    name = (first.resolve().name or "stack") if os.path.isdir(first) else _stem(first)
    files = tuple(_expand(paths, output, coming, descend=False))
    return _sparing_inputs({output / name: files}, coming)


def _sparing_inputs(recordings: Recordings, coming: Sequence[str]) -> Recordings:
    """Refuse a run that would replace one of its own inputs, even with --overwrite."""
    inputs = {_identity(file) for files in recordings.values() for file in files}
    for folder in recordings:
        _refuse(folder, _replaced(folder, coming, inputs))
    return recordings


def require_spared(recordings: Recordings, coming: Sequence[str], others: Iterable[Path]) -> None:
    """As for the recordings. But an earlier run's own output may go, since it can be made again."""
    inputs = set(map(_identity, others))
    for folder in recordings if inputs else ():
        if at_risk := _replaced(folder, coming, inputs):
            manifest = read_manifest(folder)
            _refuse(folder, at_risk - (manifest.unchanged_outputs(folder) if manifest else set()))


def _replaced(folder: Path, coming: Sequence[str], inputs: set[Hashable]) -> set[str]:
    names = results_in(folder, [*coming, REPORT])
    return {name for name in names if _identity(folder / name) in inputs}


def _refuse(folder: Path, names: set[str]) -> None:
    if names:
        cure = "Choose a folder with -o."
        raise FileError(folder / min(names), f"an output would replace this input. {cure}")


def _expand(
    paths: Sequence[Path], output: Path, coming: Sequence[str], descend: bool
) -> Iterator[Path]:
    for path in map(_as_on_disk, paths):
        files = list(_audio_under(path, output, coming, descend)) if os.path.isdir(path) else [path]
        if not files:
            raise FileError(
                path,
                "no audio files in this folder, earlier results aside. "
                "If they have an unusual suffix, give them by name.",
            )
        yield from files


def _audio_under(
    folder: Path, output: Path, coming: Sequence[str], descend: bool
) -> Iterator[Path]:
    try:
        entries = sorted(folder.iterdir(), key=natural_order)
        holds_results = (folder / MANIFEST).exists() or folder.resolve().parent == output.resolve()
    except OSError:
        # Taken as an input, it is reported when it is opened, and the rest go on.
        yield folder
        return
    own_outputs = results_in(folder, coming) if holds_results else set()
    for entry in entries:
        if entry.name.startswith(".") or entry.name in own_outputs:
            continue
        if not os.path.isdir(entry):
            if entry.suffix.lower() in READABLE_SUFFIXES:
                yield entry
        elif descend and not entry.is_symlink():
            yield from _audio_under(entry, output, coming, descend)


def natural_order(path: Path) -> tuple[list[int | str], str]:
    """Sort mic2 before mic10."""
    parts = re.split(r"(\d+)", folded(path.name))
    return [int(part) if part.isdecimal() else part for part in parts], path.name


def _result_folders(files: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Name each folder after its file: take, and for its namesakes take-2, take-3, ..."""
    stems = Counter(folded(_stem(file)) for file in files)
    folders = {file: folder for file in files if (folder := _earlier_folder(file, output, stems))}
    taken = {folded(folder.name) for folder in folders.values()}
    for file in files:
        if file in folders:
            continue
        names = _candidate_names(file)
        name = next(names)
        if folded(name) in taken:
            name = next(
                name
                for name in names
                if folded(name) not in taken
                and folded(name) not in stems
                and not os.path.lexists(output / name)
            )
        taken.add(folded(name))
        folders[file] = output / name
    return folders


def _earlier_folder(file: Path, output: Path, stems: Counter[str]) -> Path | None:
    """Where an earlier run put this file's result, whichever namesakes came with it."""
    n_namesakes = stems[folded(_stem(file))]
    for index, name in enumerate(_candidate_names(file)):
        manifest = read_manifest(output / name)
        if manifest and [_identity(one) for one in manifest.inputs] == [_identity(file)]:
            return output / name
        if not manifest and index >= n_namesakes and folded(name) not in stems:
            break
    return None


def _candidate_names(file: Path) -> Iterator[str]:
    yield _stem(file)
    yield from (f"{_stem(file)}-{number}" for number in count(2))


def _stem(file: Path) -> str:
    # The stem of "...wav" is "..", which would lead out of the output folder.
    return file.stem if file.stem.strip(". ") else file.name


def _as_on_disk(path: Path) -> Path:
    """Linux tells "é" from "e" with an accent. Keyboards type the first; Macs store the second."""
    spellings = (Path(unicodedata.normalize(form, str(path))) for form in ("NFC", "NFD"))
    return next(filter(os.path.lexists, (path, *spellings)), path)


def _identity(file: Path | str) -> Hashable:
    """The same for all spellings that lead to one file under one name."""
    try:
        name = os.path.realpath(file)
        status = os.stat(name)
    except (OSError, ValueError):
        return str(file)
    # Some network file systems number no files.
    return (status.st_dev, status.st_ino, folded(name)) if status.st_ino else name
