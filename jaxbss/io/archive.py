"""A JSON header and named arrays in an `.npz` file. Reading one runs no code."""

import io
import json
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxbss.limits import MAX_MEMORY

# Files that appear whole or not at all.


@contextmanager
def put_in_place(drafts: Mapping[Path, Path]) -> Iterator[None]:
    """Rename each draft to its path if the block ends well, and remove it if not.

    Close the drafts inside the block, since Windows renames and removes only what is closed.
    """
    try:
        yield
        for draft, path in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


HEADER, TEXT_HEADER = "header.json", "header.npy"
MAX_HEADER_BYTES = 2**20
MAX_WEIGHTS_BYTES = 64 * 2**20  # a network takes under 8 MB, and its header lists training files
# What zipfile, json and NumPy's parser of array headers raise on damaged bytes.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    RuntimeError,
    OverflowError,
)
FROM_TRAINING = "give a file that `python -m experiments.{}` wrote"

Arrays = dict[str, np.ndarray]


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """The file appears whole or not at all, and the same content gives the same bytes."""
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    with put_in_place({draft: path}), draft.open("xb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header))
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as to:
                    np.lib.format.write_array(to, array, (1, 0), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())


def read_archive(path: Path) -> tuple[Any, Arrays]:
    """The header, or None if there is none, and the arrays. Damage raises `ValueError`.

    Nothing is compressed, so a file cannot ask for much more memory than its own size.
    """
    with _opened(path, MAX_MEMORY, may_be_compressed=False) as archive:
        names = archive.namelist()
        if HEADER in names and archive.getinfo(HEADER).file_size > MAX_HEADER_BYTES:
            raise ValueError("its header is too long")
        header = json.loads(_member(archive, HEADER)) if HEADER in names else None
        return header, _arrays(archive, HEADER)


def read_network(path: str | os.PathLike[str], kind: str, script: str) -> tuple[int, Arrays]:
    """The format and the arrays of a file of weights, whose header `np.savez` wrote as text."""
    try:
        with _opened(path, MAX_WEIGHTS_BYTES, may_be_compressed=True) as archive:
            header = None
            if TEXT_HEADER in archive.namelist():
                header = json.loads(_array(_member(archive, TEXT_HEADER), "U").tobytes())
            if not (isinstance(header, dict) and isinstance(header.get("format"), int)):
                raise ValueError("it has no header that gives its format")
            return header["format"], _arrays(archive, TEXT_HEADER)
    except ValueError as error:
        cure = FROM_TRAINING.format(script)
        raise ValueError(f"{path} is damaged or holds no {kind} ({error}): {cure}") from error


@contextmanager
def _opened(
    path: str | os.PathLike[str], most_bytes: int, may_be_compressed: bool
) -> Iterator[zipfile.ZipFile]:
    """It is judged by the sizes in its index, before anything is unpacked."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                if (size := sum(member.file_size for member in members)) > most_bytes:
                    limit = f"the limit is {most_bytes // 2**20:,} MB"
                    raise ValueError(f"it unpacks to {size / 2**20:,.0f} MB, and {limit}")
                # zipfile sets no bound on what its other methods unpack at once.
                known = {zipfile.ZIP_STORED, *[zipfile.ZIP_DEFLATED] * may_be_compressed}
                if any(member.compress_type not in known for member in members):
                    raise ValueError("it is compressed" + " in an unknown way" * may_be_compressed)
                if sum(member.compress_size for member in members) > file.seek(0, os.SEEK_END):
                    raise ValueError("it is shorter than it says")
                yield archive
        except (*DAMAGE, OSError, SyntaxError, TypeError, Warning) as error:
            raise ValueError(str(error) or "it ends early") from error


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the index says, whatever the data would unpack to."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def _arrays(archive: zipfile.ZipFile, header: str) -> Arrays:
    names = (name for name in archive.namelist() if name != header)
    return {name.removesuffix(".npy"): _array(_member(archive, name)) for name in names}


def _array(data: bytes, kinds: str = "biufc") -> np.ndarray:
    file = io.BytesIO(data)
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("an array is in an unknown format")
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in kinds:
        raise ValueError(f"an array is of the wrong type, {dtype}")
    if math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError("an array is not as long as it says")
    values = np.frombuffer(data, dtype, offset=file.tell()).astype(dtype.newbyteorder("="))
    return values.reshape(shape, order="F" if by_column else "C")
