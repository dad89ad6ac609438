"""What an array of microphones can hear of a direction, and which direction stands for the rest.

A direction is a vector on the array's own axes: along its length, its width and its thickness.
A plane hears only the first two parts, and a line only the first.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbss.kernels.numerics import matmul, tiny

STEP = math.radians(4.5)  # between the directions that are tried
# Directions in the array's plane are also tried at these lengths, which stand for an array that is
# larger than its positions say.
SIZES = (1.08, 1.16, 1.24)
THIN = 1e-2  # of its length: an array with less width is a line, and with less thickness a plane
SOLID = 0.2  # of its width: a thinner array tells the side of a source, but hardly how far out
SIDE = np.array([-0.706, 0.708, 0], np.float32)  # of two mirror images, that nearer 135° is given

Direction = Float[Array, " 3"]


def _ring(length: float, height: float) -> Float[np.ndarray, "directions 3"]:
    count = 4 * max(round(min(length, 1) * np.pi / 2 / STEP), 1)
    turns = 2 * np.pi * np.arange(count) / count
    return np.stack([length * np.cos(turns), length * np.sin(turns), np.full(count, height)], 1)


# It holds each direction's mirror images, so that only the sound decides between them.
GRID = np.concatenate(
    [_ring(np.cos(angle), np.sin(angle)) for angle in STEP * np.r_[0:20, -19:0]]
    + [_ring(size, 0) for size in SIZES],
    dtype=np.float32,
)


class Geometry(NamedTuple):
    places: Float[Array, "channels 3"]  # on its own axes
    axes: Float[Array, "3 3"]  # as rows
    extents: Float[Array, " 3"]  # along them, over the first

    @classmethod
    def of(cls, positions: Float[Array, "channels 3"]) -> "Geometry":
        places = positions - positions.mean(0, keepdims=True)
        fixed = jax.lax.stop_gradient(places)
        spreads, vectors = jnp.linalg.eigh(matmul(fixed.T, fixed))
        axes, extents = vectors.T[::-1], jnp.sqrt(abs(spreads[::-1] / spreads[-1]))
        return cls(matmul(places, axes.T), axes, extents)

    @property
    def is_heard(self) -> Bool[Array, " 3"]:
        _, width, thickness = self.extents
        return jnp.stack([True, width > THIN, thickness > jnp.maximum(SOLID * width, THIN)])

    def completed(self, direction: Direction) -> Direction:
        """With the parts that are not heard set to give length 1, as near to level as can be."""
        heard = jnp.where(self.is_heard, direction, 0)
        left = _root(1 - (heard**2).sum())
        # The vertical and the preferred side, as far as the array does not hear them.
        up, side = (
            jnp.where(self.is_heard, 0, x) for x in (self.axes[:, 2], matmul(self.axes, SIDE))
        )
        height, tilt = (heard * self.axes[:, 2]).sum(), _root((up**2).sum())

        across = jnp.stack([0, up[2], -up[1]]) / tilt
        drop = jnp.clip(height / tilt, -left, left)
        off_line = (
            across * _sign((across * side).sum()) * _root(left**2 - drop**2) - drop * up / tilt
        )

        leaning = jnp.where(tilt > THIN, -height * up[2], side[2])
        leaning = jnp.where(self.extents[2] > THIN, direction[2], leaning)
        off_plane = jnp.where(self.is_heard, 0, _sign(leaning) * left)
        return heard + jnp.where(self.is_heard[1], off_plane, off_line)

    def azimuth(self, direction: Direction) -> Float[Array, ""]:
        x, y, _ = matmul(direction, self.axes)
        return (jnp.degrees(jnp.arctan2(y, x + tiny(x))) + 360) % 360


def _root(square: Array) -> Array:
    return jnp.sqrt(jnp.maximum(square, tiny(square)))


def _sign(x: Array) -> Array:
    return jnp.where(x < 0, -1, 1).astype(x.dtype)
