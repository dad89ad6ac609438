"""A source keeps its output and its microphone, until another is clearly better."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbss.linalg.arrays import argmax
from jaxbss.linalg.assignment import good_order
from jaxbss.linalg.numerics import einsum, share, tiny
from jaxbss.observation import Support
from jaxbss.spatial.permutation import Order, align, envelopes, likeness, reorder

REACH = 0.05  # of the spectrum: the bins that a bin takes its order from
BETTER = 1.1  # how much more the bins must agree for a fresh order to be taken


def kept_order(
    power: Float[Array, "sources bins frames"],
    before: Float[Array, "sources bins frames"],
    support: Support,
) -> Order:
    """The order that follows the envelopes `before`. That alone would keep a swapped band for good."""
    shares = share(power)
    now = envelopes(jnp.sqrt(shares), support.frames)
    kept, fresh = good_order(likeness(now, before, support.bins, REACH)).T, align(shares, support)

    def pooled(shapes: Array, weights: Array) -> Float[Array, "sources frames"]:
        return einsum("nft,f->nt", shapes, weights)

    def agreement(order: Order) -> Array:
        return jnp.sqrt((pooled(reorder(now, order), support.bins) ** 2).sum(-1)).sum()

    # Where bands disagree, the loud one stays. A DC offset lies in the first bins.
    loud = (power.sum((0, 2)) * support.bins).at[:2].set(0)
    match = einsum("it,jt->ij", pooled(before, loud), pooled(reorder(now, fresh), loud))
    return jnp.where(agreement(fresh) > BETTER * agreement(kept), fresh[good_order(match)], kept)


def best_microphones(
    heard: Float[Array, "sources channels"], present: Int[Array, " sources"], CLEARER
) -> Int[Array, " sources"]:
    odds = heard / (heard.sum(0, keepdims=True) - heard + tiny(heard))
    now = jnp.take_along_axis(odds, present[:, None], 1)[:, 0]
    return jnp.where(odds.max(1) > CLEARER * now, argmax(odds, 1), present)
