"""Atomic writes, and the one format of saved states and weights.

That is a JSON header and named arrays in an `.npz` file. Reading one runs no code.
NumPy is imported late, since the command's start needs atomic writes.
"""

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
from typing import TYPE_CHECKING, Any

from jaxbss.limits import MAX_MEMORY

if TYPE_CHECKING:
    import numpy as np

HEADER = "header.json"
TEXT_HEADER = "header.npy"  # where `np.savez` puts it, as text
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

Arrays = dict[str, "np.ndarray"]


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A temporary name, which becomes `path` if the block ends well, and is removed if not.

    Close the file inside the block, since Windows renames and removes only what is closed.
    """
    temporary = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_archive(
    path: Path, header: Mapping[str, Any], arrays: Mapping[str, "np.ndarray"]
) -> None:
    """The file appears whole or not at all, and the same content gives the same bytes."""
    import numpy as np

    with atomic_write(path) as temporary, temporary.open("xb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header))
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as to:
                    np.lib.format.write_array(to, array, (1, 0), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())


def read_archive(path: str | os.PathLike[str], is_network: bool = False) -> tuple[Any, Arrays]:
    """The header, or None if there is none, and the arrays. Damage raises `ValueError`.

    Only weights, which are small, may be compressed or have a long header. So no other file can
    ask for much more memory than its own size.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _require_bounded(archive.infolist(), file.seek(0, os.SEEK_END), is_network)
                names, header = archive.namelist(), None
                if HEADER in names:
                    header = json.loads(_member(archive, HEADER))
                elif TEXT_HEADER in names:
                    header = json.loads(_array(_member(archive, TEXT_HEADER), "U").tobytes())
                names = [name for name in names if name not in (HEADER, TEXT_HEADER)]
                return header, {n.removesuffix(".npy"): _array(_member(archive, n)) for n in names}
        except (*DAMAGE, OSError, SyntaxError, TypeError, Warning) as error:
            raise ValueError(str(error) or "it ends early") from error


def read_network(path: str | os.PathLike[str], kind: str, script: str) -> tuple[int, Arrays]:
    """The format and the arrays of a file of weights."""
    try:
        header, arrays = read_archive(path, is_network=True)
        if not (isinstance(header, dict) and isinstance(header.get("format"), int)):
            raise ValueError("it has no header that gives its format")
    except ValueError as error:
        cure = FROM_TRAINING.format(script)
        raise ValueError(f"{path} is damaged or holds no {kind} ({error}): {cure}") from error
    return header["format"], arrays


def _require_bounded(members: list[zipfile.ZipInfo], n_bytes: int, is_network: bool) -> None:
    """An archive is judged by the sizes in its index, before anything is unpacked."""
    most_bytes = MAX_WEIGHTS_BYTES if is_network else MAX_MEMORY
    if (size := sum(member.file_size for member in members)) > most_bytes:
        limit = f"the limit is {most_bytes // 2**20:,} MB"
        raise ValueError(f"it unpacks to {size / 2**20:,.0f} MB, and {limit}")
    # zipfile sets no bound on what its other methods unpack at once.
    known = {zipfile.ZIP_STORED, *[zipfile.ZIP_DEFLATED] * is_network}
    if any(member.compress_type not in known for member in members):
        raise ValueError("it is compressed" + " in an unknown way" * is_network)
    if sum(member.compress_size for member in members) > n_bytes:
        raise ValueError("it is shorter than it says")
    headers = (one.file_size for one in members if one.filename in (HEADER, TEXT_HEADER))
    if max(headers, default=0) > MAX_HEADER_BYTES and not is_network:
        raise ValueError("its header is too long")


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the index says, whatever the data would unpack to."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def _array(data: bytes, kinds: str = "biufc") -> "np.ndarray":
    import numpy as np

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
