"""Putting each bin's sources in one order, by when they are active."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.assignment import good_order
from jaxbss.linalg.iteration import iterate
from jaxbss.linalg.numerics import einsum, matmul, unit
from jaxbss.observation import Support

Order = Int[Array, "sources bins"]

TRIES = 6
TIE = 1e-4
GLOBAL_ROUNDS = 4
BANDS = 32
REACHES = (0.2, 0.11, 0.06, 0.03, 0.015)  # of a neighbourhood, as a share of the spectrum


def envelopes(shares: Float[Array, "*batch frames"], frames: Float[Any, " frames"]) -> Array:
    """Centred and of unit length, so that dot products are correlations."""
    frames = namespace(shares, frames).broadcast_to(frames, shares.shape)
    mean = (shares * frames).sum(-1, keepdims=True) / frames.sum(-1, keepdims=True)
    return unit((shares - mean) * frames)


def align(shares: Float[Array, "sources bins frames"], support: Support) -> Order:
    """For each place in each bin, the source that should take it.

    `shares` is each source's part of the power. Bins are matched with the mean of all bins, and
    then with the means of ever nearer ones, since a voice's bands are not active quite together.
    """
    shares = jax.lax.stop_gradient(shares)
    envelope = envelopes(jnp.sqrt(shares), support.frames)
    return _match_neighbours(envelope, support.bins, _match_all(envelope, support.bins))


def _match_all(envelope: Array, weights: Float[Array, " bins"]) -> Order:
    """Match every bin with the mean. That has local optima, so keep the best of several tries."""
    n_sources, n_bins, _ = envelope.shape
    # Each try starts from the envelopes of one bin, most of them low, where speech is strong.
    places = jnp.asarray(0.02 + 0.7 * np.linspace(0, 1, TRIES, endpoint=False) ** 2, weights.dtype)
    seeds = (jnp.cumsum(weights)[None] < places[:, None] * weights.sum()).sum(1, dtype=jnp.int32)

    def match(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order = good_order(einsum("snt,jft->sfnj", state[0], envelope))
        chosen = jax.nn.one_hot(order, n_sources, dtype=weights.dtype)
        sums = einsum("sfnj,jft->snt", chosen * weights[None, :, None, None], envelope)
        return unit(sums), order, jnp.sqrt((sums**2).sum(-1)).sum(-1)

    centroids = envelope[:, seeds].swapaxes(0, 1)
    blank = jnp.zeros((TRIES, n_bins, n_sources), jnp.int32), jnp.zeros(TRIES, weights.dtype)
    (_, orders, agreement), _ = iterate(match, (centroids, *blank), GLOBAL_ROUNDS)
    # Tries often end alike but for the sources' names. Rounding must not choose among those.
    return orders[jax.lax.argmax(agreement >= (1 - TIE) * agreement.max(), 0, jnp.int32)].T


def _match_neighbours(envelope: Array, weights: Float[Array, " bins"], order: Order) -> Order:
    def match(order: Order, reach: Array) -> tuple[Order, None]:
        return good_order(likeness(envelope, reorder(envelope, order), weights, reach)).T, None

    return jax.lax.scan(match, order, jnp.asarray(REACHES, weights.dtype))[0]


def likeness(
    envelope: Float[Array, "outputs bins frames"],
    references: Float[Array, "sources bins frames"],
    weights: Float[Array, " bins"],
    reach: ArrayLike,
) -> Float[Array, "bins sources outputs"]:
    """Each output's correlation with the mean of each reference over the nearby bins."""
    xp = namespace(envelope)
    place = xp.cumsum(weights) / weights.sum()
    distance = abs(place[None] - xp.linspace(0, 1, BANDS, dtype=weights.dtype)[:, None])
    centroids = unit(einsum("bf,nft->bnt", xp.exp(-distance / reach) * weights[None], references))
    between_bands = xp.maximum(1 - distance * (BANDS - 1), 0)
    return matmul(einsum("bf,bnt->fnt", between_bands, centroids), envelope.transpose(1, 2, 0))


def reorder(values: Array, order: Order, bin_axis: int = 1) -> Array:
    """Apply `align`'s order to an array whose first axis is sources."""
    others = [axis for axis in range(1, values.ndim) if axis != bin_axis]
    return jnp.take_along_axis(values, jnp.expand_dims(order, others), 0)
