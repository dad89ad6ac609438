"""Weights of format 1 in the present layout, where they compute what they did.

That network was narrower and shallower, and saw no cues. All that it lacks is filled with zeros.
"""

from typing import Any

import numpy as np

from jaxbss.kernels.arrays import namespace
from jaxbss.talkers.network.layers import N_PATCHES, Layout, Weights, shapes

FORMAT_1 = shapes(Layout(channels=48, cues=0, masks=3, slopes=2, trunk=5, across=False))


def migrated(weights: Weights) -> Weights:
    """Weights of any other layout pass as they are. `jax.grad` reaches those that were given."""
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
    old, new = (
        [
            size
            for count, length in zip(groups, one, strict=True)
            for size in (count, length // count)
        ]
        for one in (FORMAT_1[name], shape)
    )
    margins = [(0, wide - narrow) for narrow, wide in zip(old, new, strict=True)]
    return namespace(weights[name]).pad(weights[name].reshape(old), margins).reshape(shape)
