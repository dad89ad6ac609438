"""Successive nonnegative projection (Gillis 2014): a start whose bases are frames of the data."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels.numerics import einsum, into_simplex, tiny
from jaxbss.kernels.pytree import iterate

PROJECTION_STEPS = 30


def snpa(
    data: Float[Array, "bins frames"], n_basis: int
) -> tuple[Float[Array, "bases bins"], Float[Array, "bases frames"]]:
    """Pick, one by one, the frame that lies farthest from the hull of those picked so far."""
    energy = (data**2).sum(0)

    def pick(factors: tuple[Array, Array, Array], k: Array) -> tuple[tuple, None]:
        basis, activation, distance = factors
        basis = basis.at[k].set(data[:, jax.lax.argmax(distance, 0, jnp.int32)])
        gram, cross = einsum("jf,kf->jk", basis, basis), einsum("kf,ft->kt", basis, data)
        activation = _fit(gram, cross, activation)
        fitted = einsum("jk,kt->jt", gram, activation)
        distance = energy + (activation * (fitted - 2 * cross)).sum(0)
        return (basis, activation, distance), None

    basis, activation = (jnp.zeros((n_basis, size), data.dtype) for size in data.shape)
    order = jnp.arange(n_basis, dtype=jnp.int32)
    (basis, activation, _), _ = jax.lax.scan(pick, (basis, activation, energy), order)
    return basis, activation


def _fit(gram: Array, cross: Array, start: Array) -> Float[Array, "bases frames"]:
    """Least squares with h ≥ 0 and Σh ≤ 1, by accelerated projected gradient."""
    rate = 1 / (gram.sum(1).max() + tiny(gram))

    def descend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        current, previous, count = state
        ahead = current + count / (count + 3) * (current - previous)
        moved = ahead - rate * (einsum("jk,kt->jt", gram, ahead) - cross)
        return into_simplex(moved), current, count + 1

    return iterate(descend, (start, start, jnp.zeros((), start.dtype)), PROJECTION_STEPS)[0][0]
