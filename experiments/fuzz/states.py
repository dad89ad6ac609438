"""Saved states, for the fuzzer."""

import tempfile
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import numpy as np

import jaxbss
from jaxbss.io.formats import FileError

ALGOS = (jaxbss.auxiva(), jaxbss.m_ilrma(n_basis=2), jaxbss.fastmnmf(n_basis=2, start="plain"))


def seeds() -> list[bytes]:
    """Whole files, and single members: the checksums would stop nearly all damage to those."""
    return [*(data for data, _ in _saved()), *_saved()[1][1].values()]


def read(path: Path) -> None:
    with suppress(FileError):
        jaxbss.load(path)
    data, members = Path(path).read_bytes(), _saved()[1][1]
    if data.startswith(b"PK"):
        return
    kind = "npy" if b"NUMPY" in data[:16] else "json"
    names = [name for name in members if name.endswith(kind)]
    name = min(names, key=lambda name: abs(len(members[name]) - len(data)))
    with tempfile.TemporaryDirectory() as folder, suppress(FileError):
        with zipfile.ZipFile(repacked := Path(folder, "state.npz"), "w") as archive:
            for member in (members | {name: data}).items():
                archive.writestr(*member)
        jaxbss.load(repacked)


@cache
def _saved() -> list[tuple[bytes, dict[str, bytes]]]:
    X, found = np.ones((2, 5, 12), np.complex64), []
    with tempfile.TemporaryDirectory() as folder:
        for algo in ALGOS:
            layout = jax.eval_shape(algo.init, X, jax.random.key(0))
            state = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), layout)
            jaxbss.save(path := Path(folder, "state.npz"), algo, state)
            with zipfile.ZipFile(path) as archive:
                found.append((path.read_bytes(), {n: archive.read(n) for n in archive.namelist()}))
    return found
