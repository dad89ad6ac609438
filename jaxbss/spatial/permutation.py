"""Putting each bin's sources in one order, by when they are active."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbss.linalg.assignment import best_order
from jaxbss.linalg.numerics import einsum, unit
from jaxbss.loop import iterate
from jaxbss.observation import Support

ROUNDS = 12
LOCAL = 0.0
BANDS = 32


def envelopes(shares: Float[Array, "*batch frames"], frames: Float[Array, " frames"]) -> Array:
    """Centred and of unit length, so that dot products are correlations."""
    frames = jnp.broadcast_to(frames, shares.shape)
    mean = (shares * frames).sum(-1, keepdims=True) / frames.sum(-1, keepdims=True)
    return unit((shares - mean) * frames)


def align(
    shares: Float[Array, "sources bins frames"], support: Support
) -> Int[Array, "sources bins"]:
    """For each place in each bin, the source that should take it.

    `shares` is each source's part of the power. Every bin is matched with the mean of all, again
    and again, then with the mean of its neighbours too.
    """
    envelope = envelopes(jax.lax.stop_gradient(shares), support.frames)
    n_sources, n_bins, _ = shares.shape
    counted = envelope * support.bins[None, :, None]

    def match(order: Array) -> Array:
        chosen = jax.nn.one_hot(order, n_sources, dtype=shares.dtype)
        centroid = unit(einsum("nfj,jft->nt", chosen, counted))
        return best_order(einsum("nt,jft->fnj", centroid, envelope)).T

    order = jnp.broadcast_to(jnp.arange(n_sources, dtype=jnp.int32)[:, None], (n_sources, n_bins))
    return iterate(match, order, ROUNDS)[0]


def reorder(values: Array, order: Int[Array, "sources bins"], bin_axis: int = 1) -> Array:
    """Apply `align`'s order to an array whose first axis is sources."""
    others = [axis for axis in range(1, values.ndim) if axis != bin_axis]
    return jnp.take_along_axis(values, jnp.expand_dims(order, others), 0)
