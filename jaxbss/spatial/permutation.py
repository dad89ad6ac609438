"""The permutation problem: which output is which source, across bins or between separations.

Sources are matched by the dot products of a cue. The usual one is `activity`, the correlation of
power ratios over time (Sawada, Araki and Makino, "Measuring dependence of bin-wise separated
signals for permutation alignment in frequency-domain BSS", ISCAS 2007). The several tries and the
shrinking neighbourhoods of `align` are our own. The same cues let `group` fold a demixing matrix's
outputs into fewer sources.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxbss.kernels.arrays import argmax, namespace, stop_gradient
from jaxbss.kernels.assignment import best_order, good_order
from jaxbss.kernels.numerics import einsum, matmul, share, tiny, unit
from jaxbss.kernels.pytree import iterate
from jaxbss.observation import Support

Order = Int[Array, "sources bins"]
Cues = Float[Array, "sources bins frames"]
Allowed = Bool[Array, "sources sources"] | None  # which may take each other's place; None for all

TRIES = 6
TIE = 1e-4
GLOBAL_ROUNDS = 4
BANDS = 32
NEARBY = 0.05  # of the spectrum: the bins that a bin takes its order from
REACHES = (0.2, 0.11, 0.06, 0.03, 0.015)  # likewise, in each round of `align`


def envelopes(shares: Float[Array, "*batch frames"], frames: Float[Any, " frames"]) -> Array:
    """Centred and of unit length, so that dot products are correlations."""
    frames = namespace(shares, frames).broadcast_to(frames, shares.shape)
    mean = (shares * frames).sum(-1, keepdims=True) / frames.sum(-1, keepdims=True)
    return unit((shares - mean) * frames)


def activity(power: Float[Array, "sources *bins frames"], frames: Float[Any, " frames"]) -> Array:
    """The envelope of each source's share of the amplitude."""
    return envelopes(namespace(power).sqrt(share(power)), frames)


def match(
    known: Float[Any, "*batch sources cue"], found: Float[Any, "*batch sources cue"]
) -> Int[Any, "*batch sources"]:
    """For each known source, the found one that takes its place. Cues may also be waveforms."""
    return best_order(matmul(known, found.swapaxes(-1, -2)))


def match_bins(
    known: Cues, found: Cues, bins: Array, reach: ArrayLike = NEARBY, allowed: Allowed = None
) -> Order:
    """`match` in each bin, with the mean of the known cues over the nearby bins that count."""
    return _order(_correlations(known, found, bins, reach), allowed).T


def align(power: Cues, support: Support, allowed: Allowed = None) -> Order:
    """`match` where nothing is known: an order in which the bins agree with each other.

    Bins are matched with the mean of all bins, and then with the means of ever nearer ones, since
    a voice's bands are not active quite together.
    """
    cues = activity(stop_gradient(power), support.frames)

    def nearer(order: Order, reach: Array) -> tuple[Order, None]:
        return match_bins(reorder(cues, order), cues, support.bins, reach, allowed), None

    first = _match_all(cues, support.bins, allowed)
    return jax.lax.scan(nearer, first, jnp.asarray(REACHES, cues.dtype))[0]


def reorder(values: Array, order: Order, bin_axis: int = 1) -> Array:
    """Apply `align`'s order to an array whose first axis is sources."""
    others = [axis for axis in range(1, values.ndim) if axis != bin_axis]
    xp = namespace(values, order)
    return xp.take_along_axis(values, xp.expand_dims(order, others), 0)


def group(
    power: Float[Array, "outputs bins frames"],
    support: Support,
    n_sources: int,
    in_order: bool = False,
) -> Float[Array, "sources outputs bins"]:
    """1 where an output belongs to a source, else 0. `power` is as the microphones hear it.

    Whole outputs are grouped first, and then each bin of each output picks the group it follows.
    The loudest leads the first group, or with `in_order` groups go by their first outputs.
    """
    xp, power = namespace(power), stop_gradient(power)
    power = (power + tiny(power) ** 2) * support.frames[None, None]
    one_hot = xp.eye(n_sources, dtype=power.dtype)
    first = one_hot[_owners(power, support, n_sources)]
    first = first[:, xp.argsort(argmax(first))] if in_order else first
    groups = envelopes(xp.sqrt(einsum("mn,mft->nft", first, power)), support.frames)
    # A faint output's own envelope is all reverberation, but its share still tells its owner.
    outputs = envelopes(xp.sqrt(power), support.frames) + activity(power, support.frames)
    return one_hot[argmax(_correlations(groups, outputs, support.bins), 1)].T


def _owners(power: Array, support: Support, n_sources: int) -> Int[Array, " outputs"]:
    """Each source is led by the loudest output that is unlike the leaders before it."""
    xp, outputs = namespace(power), np.arange(len(power), dtype=np.int32)
    energy = power[:, 2:].sum((1, 2))  # a DC offset lies in the first two bins
    envelope = envelopes(xp.sqrt(power).sum(1), support.frames)
    similarity = einsum("it,jt->ij", envelope, envelope)
    novelty, leaders = xp.ones_like(energy), []
    for _ in range(n_sources):
        leader = argmax(energy * novelty)
        novelty = xp.where(outputs == leader, -1, xp.minimum(novelty, 1 - similarity[leader]))
        leaders.append(leader)
    return argmax(similarity[xp.stack(leaders)])


def _order(scores: Float[Array, "*batch sources sources"], allowed: Allowed) -> Array:
    if allowed is not None:  # no sum of correlations makes up for this
        scores = jnp.where(jnp.broadcast_to(allowed, scores.shape), scores, -2.0 * len(allowed))
    return good_order(scores)


def _match_all(envelope: Array, weights: Float[Array, " bins"], allowed: Allowed) -> Order:
    """Match every bin with the mean. That has local optima, so keep the best of several tries."""
    n_sources, n_bins, _ = envelope.shape
    # Each try starts from the envelopes of one bin, most of them low, where speech is strong.
    places = jnp.asarray(0.02 + 0.7 * np.linspace(0, 1, TRIES, endpoint=False) ** 2, weights.dtype)
    seeds = (jnp.cumsum(weights)[None] < places[:, None] * weights.sum()).sum(1, dtype=jnp.int32)

    def matched(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order = _order(einsum("snt,jft->sfnj", state[0], envelope), allowed)
        chosen = jax.nn.one_hot(order, n_sources, dtype=weights.dtype)
        sums = einsum("sfnj,jft->snt", chosen * weights[None, :, None, None], envelope)
        return unit(sums), order, jnp.sqrt((sums**2).sum(-1)).sum(-1)

    centroids = envelope[:, seeds].swapaxes(0, 1)
    blank = jnp.zeros((TRIES, n_bins, n_sources), jnp.int32), jnp.zeros(TRIES, weights.dtype)
    (_, orders, agreement), _ = iterate(matched, (centroids, *blank), GLOBAL_ROUNDS)
    # Tries often end alike but for the sources' names. Rounding must not choose among those.
    return orders[argmax(agreement >= (1 - TIE) * agreement.max())].T


def _correlations(
    references: Cues, envelope: Cues, weights: Float[Array, " bins"], reach: ArrayLike = NEARBY
) -> Float[Array, "bins sources outputs"]:
    """Each output's correlation with the mean of each reference over the nearby bins."""
    xp = namespace(envelope)
    place = xp.cumsum(weights) / weights.sum()
    distance = abs(place[None] - xp.linspace(0, 1, BANDS, dtype=weights.dtype)[:, None])
    centroids = unit(einsum("bf,nft->bnt", xp.exp(-distance / reach) * weights[None], references))
    between_bands = xp.maximum(1 - distance * (BANDS - 1), 0)
    return matmul(einsum("bf,bnt->fnt", between_bands, centroids), envelope.transpose(1, 2, 0))
