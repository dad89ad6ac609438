"""Folding a demixing matrix's outputs into fewer sources."""

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbss.kernels.arrays import argmax, namespace, stop_gradient
from jaxbss.kernels.numerics import einsum, tiny
from jaxbss.observation import Support
from jaxbss.spatial.permutation import activity, correlations, envelopes


def group(
    power: Float[Array, "outputs bins frames"], support: Support, n_sources: int
) -> Float[Array, "sources outputs bins"]:
    """1 where an output belongs to a source, else 0. `power` is as the microphones hear it.

    Whole outputs are grouped first, and then each bin of each output picks the group it follows.
    """
    xp, power = namespace(power), stop_gradient(power)
    power = (power + tiny(power) ** 2) * support.frames[None, None]
    one_hot = xp.eye(n_sources, dtype=power.dtype)
    first = one_hot[_owners(power, support, n_sources)]
    groups = envelopes(xp.sqrt(einsum("mn,mft->nft", first, power)), support.frames)
    # A faint output's own envelope is all reverberation, but its share still tells its owner.
    outputs = envelopes(xp.sqrt(power), support.frames) + activity(power, support.frames)
    return one_hot[argmax(correlations(groups, outputs, support.bins), 1)].T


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
