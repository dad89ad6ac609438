"""The weights' file: named arrays and a JSON header in an `.npz`, so loading runs no code."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxbss.source.network.layers import Weights, shapes

FORMAT = 1
SHIPPED = Path(__file__).with_name("weights.npz")


def load_weights(path: str | os.PathLike[str] | None = None) -> Weights:
    """The weights that ship with the package, or those that a training run wrote to `path`."""
    path = SHIPPED if path is None else path
    cure = "give a file that `python -m experiments.network` wrote"
    with open(path, "rb") as file:
        try:
            stored = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            version = json.loads(str(stored.pop("header")))["format"]
        except (ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} holds no speech network: {cure}") from error
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, and this jaxbss reads {FORMAT}: upgrade it")
    if {name: array.shape for name, array in stored.items()} != shapes():
        raise ValueError(f"{path} holds a network of another layout: {cure}")
    if not all(array.dtype.kind == "f" and np.isfinite(array).all() for array in stored.values()):
        raise ValueError(f"{path} holds weights that are not finite numbers: train them again")
    return {name: array.astype(np.float32) for name, array in stored.items()}


def save_weights(path: Path, weights: Weights, settings: Mapping[str, Any]) -> None:
    """In half precision, with the settings that made them. The file is whole or as it was."""
    arrays: dict[str, Any] = {name: np.asarray(one, np.float16) for name, one in weights.items()}
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        np.savez(file, header=json.dumps({"format": FORMAT, "settings": settings}), **arrays)
    partial.replace(path)
