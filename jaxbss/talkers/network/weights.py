"""The weights' file: named arrays and a JSON header in an `.npz`, so loading runs no code."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbss.io.archive import FROM_TRAINING, put_in_place, read_network
from jaxbss.kernels.programs import is_traced
from jaxbss.talkers.network.layers import Weights, shapes
from jaxbss.talkers.network.migration import FORMAT_1, migrated

FORMAT = 2
SHIPPED = Path(__file__).with_name("weights.npz")

Shapes = Mapping[str, tuple[int, ...]]
WeightsLike = Weights | str | os.PathLike[str] | None


def load_weights(path: str | os.PathLike[str] | None = None) -> Weights:
    """The weights that ship with the package, or those that a training run wrote to `path`."""
    path, layouts = SHIPPED if path is None else path, {1: FORMAT_1, FORMAT: shapes()}
    return migrated(read_weights(path, layouts, "speech network", "network"))


def as_weights(given: WeightsLike) -> Weights:
    """The named arrays that were given, or those of a file; the shipped ones for None."""
    if given is None or isinstance(given, str | os.PathLike):
        return load_weights(given)
    weights = migrated(given) if isinstance(given, Mapping) else {}
    if any(np.shape(weights.get(name, ())) != shape for name, shape in shapes().items()):
        raise ValueError(
            "weights must be the path of a file that `python -m experiments.network` wrote, or "
            "named arrays as SpeechModel holds them"
        )
    if not (is_traced(weights) or all(np.isfinite(one).all() for one in weights.values())):
        raise ValueError("the weights hold a NaN or an infinity: train them again")
    return dict(weights)


def on_device(given: WeightsLike) -> Weights:
    """For many calls of the network, each of which would otherwise copy them there."""
    return jax.device_put(as_weights(given))


def read_weights(
    path: str | os.PathLike[str], layouts: Mapping[int, Shapes], kind: str, script: str
) -> Weights:
    """`layouts` holds one for each format that is known."""
    version, stored = read_network(path, kind, script)
    if version not in layouts:
        raise ValueError(
            f"{path} has format {version}, and this jaxbss reads up to {max(layouts)}: upgrade it"
        )
    if {name: array.shape for name, array in stored.items()} != layouts[version]:
        cure = FROM_TRAINING.format(script)
        raise ValueError(f"{path} holds a network of another layout: {cure}")
    largest = np.finfo(np.float32).max
    if not all(one.dtype.kind == "f" and (abs(one) <= largest).all() for one in stored.values()):
        raise ValueError(f"{path} holds weights that are not finite numbers: train them again")
    return {name: array.astype(np.float32) for name, array in stored.items()}


def save_weights(
    path: Path, weights: Weights, settings: Mapping[str, Any], version: int = FORMAT
) -> None:
    """In half precision, with the settings that made them. The file is whole or as it was."""
    arrays: dict[str, Any] = {name: np.asarray(one, np.float16) for name, one in weights.items()}
    partial = path.with_name(f".{path.name}.partial")
    with put_in_place({partial: path}), partial.open("wb") as file:
        np.savez(file, header=json.dumps({"format": version, "settings": settings}), **arrays)
