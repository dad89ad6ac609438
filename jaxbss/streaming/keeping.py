"""A source keeps its output and its microphone, until another is clearly better."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbss.linalg import small
from jaxbss.linalg.arrays import argmax
from jaxbss.linalg.assignment import good_order
from jaxbss.linalg.numerics import einsum, share, tiny
from jaxbss.observation import Support
from jaxbss.spatial.permutation import Order, align, envelopes, likeness, reorder

REACH = 0.05  # of the spectrum: the bins that a bin takes its order from
BETTER = 1.1  # how much more the bins must agree for a fresh order to be taken
DIRECTION = 4.0  # the weight of space in that agreement, beside time
CLEARER = 2.0  # the factor by which another microphone must favour a source


def kept_order(
    power: Float[Array, "sources bins frames"],
    steering: Complex[Array, "sources channels bins"],
    before: Float[Array, "sources bins frames"],
    support: Support,
    is_checked: Bool[Array, ""],
) -> Order:
    """The order that follows the envelopes `before`.

    Alone, that would keep a swapped band. So it is checked against a fresh order, but not in every
    push, since that is slow.
    """
    now = envelopes(jnp.sqrt(share(power)), support.frames)
    kept = good_order(likeness(now, before, support.bins, REACH)).T
    return jax.lax.cond(
        is_checked, lambda: _better_order(kept, now, power, steering, before, support), lambda: kept
    )


def _better_order(
    kept: Order, now: Array, power: Array, steering: Array, before: Array, support: Support
) -> Order:
    fresh = align(share(power), support)

    def pooled(shapes: Array, weights: Array) -> Float[Array, "sources frames"]:
        return einsum("nft,f->nt", shapes, weights)

    def agreement(order: Order) -> Array:
        in_time = jnp.sqrt((pooled(reorder(now, order), support.bins) ** 2).sum(-1)).sum()
        in_space = _one_direction(reorder(steering, order, bin_axis=2), support.bins)
        return in_time * jnp.exp(DIRECTION * in_space)

    # Where bands disagree, the loud and low one stays. A DC offset lies in the first bins.
    place = jnp.arange(len(support.bins), dtype=power.dtype)
    loud = power.sum((0, 2)) * support.bins * (place > 1) / (place + 16)
    match = einsum("it,jt->ij", pooled(before, loud), pooled(reorder(now, fresh), loud))
    return jnp.where(agreement(fresh) > BETTER * agreement(kept), fresh[good_order(match)], kept)


def _one_direction(
    steering: Complex[Array, "sources channels bins"], bins: Float[Array, " bins"]
) -> Float[Array, ""]:
    """1 if all bins give two sources the same difference of delays. A voice's low and high bands
    often alternate in time, so over a few seconds that cue alone would swap them."""
    relative = steering[:, 1:] * steering[:, :1].conj()
    between = relative * jnp.roll(relative, 1, 0).conj()
    phases = small.scaled(between, bins[None, None] / (abs(between) + tiny(between) ** 2))
    return jnp.fft.fft(phases, 1024).real.max(-1).mean() / bins.sum()


def best_microphones(
    heard: Float[Array, "sources channels"], present: Int[Array, " sources"]
) -> Int[Array, " sources"]:
    odds = heard / (heard.sum(0, keepdims=True) - heard + tiny(heard))
    now = jnp.take_along_axis(odds, present[:, None], 1)[:, 0]
    return jnp.where(odds.max(1) > CLEARER * now, argmax(odds, 1), present)
