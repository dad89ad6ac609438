"""A source keeps its output, until another is clearly better."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxbss.kernels import small
from jaxbss.kernels.numerics import einsum, tiny
from jaxbss.observation import Support
from jaxbss.spatial.permutation import Order, activity, align, match, match_bins, reorder

BETTER = 1.1  # how much more the bins must agree for a fresh order to be taken
DIRECTION = 4.0  # the weight of space in that agreement, beside time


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
    now = activity(power, support.frames)
    kept = match_bins(before, now, support.bins)
    return jax.lax.cond(
        is_checked, lambda: _better_order(kept, now, power, steering, before, support), lambda: kept
    )


def _better_order(
    kept: Order, now: Array, power: Array, steering: Array, before: Array, support: Support
) -> Order:
    fresh = align(power, support)

    def pooled(shapes: Array, weights: Array) -> Float[Array, "sources frames"]:
        return einsum("nft,f->nt", shapes, weights)

    def agreement(order: Order) -> Array:
        in_time = jnp.sqrt((pooled(reorder(now, order), support.bins) ** 2).sum(-1)).sum()
        in_space = _one_direction(reorder(steering, order, bin_axis=2), support.bins)
        return in_time * jnp.exp(DIRECTION * in_space)

    # Where bands disagree, the loud and low one stays. A DC offset lies in the first bins.
    place = jnp.arange(len(support.bins), dtype=power.dtype)
    loud = power.sum((0, 2)) * support.bins * (place > 1) / (place + 16)
    fresh_names = match(pooled(before, loud), pooled(reorder(now, fresh), loud))
    return jnp.where(agreement(fresh) > BETTER * agreement(kept), fresh[fresh_names], kept)


def _one_direction(
    steering: Complex[Array, "sources channels bins"], bins: Float[Array, " bins"]
) -> Float[Array, ""]:
    """1 if all bins give two sources the same difference of delays. A voice's low and high bands
    often alternate in time, so over a few seconds that cue alone would swap them."""
    relative = steering[:, 1:] * steering[:, :1].conj()
    between = relative * jnp.roll(relative, 1, 0).conj()
    phases = small.scaled(between, bins[None, None] / (abs(between) + tiny(between) ** 2))
    return jnp.fft.fft(phases, 1024).real.max(-1).mean() / bins.sum()
