"""Which files to separate, and a folder of its own for the results of each."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path

from jaxbss.cli.jobs.results import MANIFEST, REPORT, read_manifest, results_in
from jaxbss.io.formats import READABLE_SUFFIXES, FileError
from jaxbss.io.names import folded


def find_recordings(
    paths: Sequence[Path],
    output: Path,
    coming: Sequence[str],
    stack: bool = False,
    other_inputs: Iterable[Path] = (),
) -> dict[Path, tuple[Path, ...]]:
    """Map a result folder in `output` to each file given, or found under a folder given.

    With `stack`, all the files are one recording, which is named after the first path. A result
    will hold files like those named in `coming`, and never replaces an input.
    """
    paths = [_as_on_disk(path) for path in paths]
    files = [file for path in paths for file in _files_of(path, output, coming, not stack)]
    if stack:
        name = (paths[0].resolve().name or "stack") if os.path.isdir(paths[0]) else _stem(paths[0])
        recordings = {output / name: tuple(files)}
    else:
        unique: dict[Hashable, Path] = {}
        for file in files:
            unique.setdefault(_identity(file), file)
        folders = _result_folders(list(unique.values()), output)
        recordings = {folders[file]: (file,) for file in unique.values()}
    inputs, others = set(map(_identity, files)), set(map(_identity, other_inputs))
    for folder in recordings:
        _require_spared(folder, coming, inputs, others)
    return recordings


def _require_spared(folder: Path, coming: Sequence[str], inputs: set, others: set) -> None:
    """Even with --overwrite. Of the `others`, an earlier output may go: it can be made again."""
    replaced = {name: _identity(folder / name) for name in results_in(folder, [*coming, REPORT])}
    at_risk = {name for name, identity in replaced.items() if identity in others}
    if at_risk and (manifest := read_manifest(folder)):
        at_risk -= manifest.unchanged_outputs(folder)
    if at_risk := at_risk | {name for name, identity in replaced.items() if identity in inputs}:
        cure = "Choose a folder with -o."
        raise FileError(folder / min(at_risk), f"an output would replace this input. {cure}")


def _files_of(path: Path, output: Path, coming: Sequence[str], descend: bool) -> list[Path]:
    files = list(_audio_under(path, output, coming, descend)) if os.path.isdir(path) else [path]
    if not files:
        cure = "If they have an unusual suffix, give them by name."
        raise FileError(path, f"no audio files in this folder, earlier results aside. {cure}")
    return files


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
        name = _stem(file)
        if folded(name) in taken:
            free = (one for one in _candidate_names(file) if folded(one) not in taken)
            free = (one for one in free if folded(one) not in stems)
            name = next(one for one in free if not os.path.lexists(output / one))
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
