"""The weights of a network, and their file: named arrays and a JSON header."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbss.io.archive import FROM_TRAINING, read_network, write_archive
from jaxbss.kernels.arrays import namespace
from jaxbss.kernels.programs import is_traced
from jaxbss.talkers.network.masks import N_PATCHES, Layout, Weights, shapes

FORMAT = 3  # it has the layout of 2, whose header `np.savez` wrote
# The network of format 1 was narrower and shallower, and saw no cues.
FORMAT_1 = shapes(Layout(channels=48, cues=0, masks=3, slopes=2, trunk=5, across=False))
SHIPPED = Path(__file__).with_name("weights.npz")

Shapes = Mapping[str, tuple[int, ...]]
WeightsLike = Weights | str | os.PathLike[str] | None


def load_weights(path: str | os.PathLike[str] | None = None) -> Weights:
    """The weights that ship with the package, or those that a training run wrote to `path`."""
    path, layouts = SHIPPED if path is None else path, {1: FORMAT_1, 2: shapes(), FORMAT: shapes()}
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
    arrays = {name: np.asarray(one, np.float16) for name, one in weights.items()}
    write_archive(path, {"format": version, "settings": settings}, arrays)


def migrated(weights: Weights) -> Weights:
    """Weights of format 1 in the present layout, with zeros for all that they lack.

    They compute what they did, and `jax.grad` reaches them. Those of any other layout pass.
    """
    if any(np.shape(weights.get(name, ())) != shape for name, shape in FORMAT_1.items()):
        return weights
    return {name: _widened(name, weights, shape) for name, shape in shapes().items()}


def _widened(name: str, weights: Weights, shape: tuple[int, ...]) -> Any:
    if name not in weights:
        return np.zeros(shape, np.float32)
    # One axis of these holds the channels of several patches or frames, side by side.
    groups = {"down": (N_PATCHES, 1), "up": (1, N_PATCHES), "up.bias": (N_PATCHES,)}.get(
        name, (3, 1) if name.endswith(".in") else (1,) * len(shape)
    )
    old, new = (np.c_[groups, np.array(one) // groups].ravel() for one in (FORMAT_1[name], shape))
    margins = [(0, wide - narrow) for narrow, wide in zip(old, new, strict=True)]
    return namespace(weights[name]).pad(weights[name].reshape(*old), margins).reshape(shape)
