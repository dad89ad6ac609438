"""Folding a demixing matrix's outputs into fewer sources."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbss.linalg.numerics import einsum, share, tiny, total
from jaxbss.observation import Support
from jaxbss.spatial.permutation import envelopes, likeness

REACH = 0.05  # of the spectrum: the bins whose envelopes an output is compared with


def group(
    power: Float[Array, "outputs bins frames"], support: Support, n_sources: int
) -> Float[Array, "sources outputs bins"]:
    """1 where an output belongs to a source, else 0. `power` is as the microphones hear it.

    Whole outputs are grouped first, and then each bin of each output picks the group it follows.
    """
    power = jax.lax.stop_gradient(power)
    power = (power + tiny(power) ** 2) * support.frames[None, None]
    first = jax.nn.one_hot(_owners(power, support, n_sources), n_sources, dtype=power.dtype)
    groups = envelopes(jnp.sqrt(einsum("mn,mft->nft", first, power)), support.frames)
    # The share of the power tells a faint output's owner where its own envelope, all echo, cannot.
    outputs = total(envelopes(jnp.sqrt(cue), support.frames) for cue in (power, share(power)))
    owners = jax.lax.argmax(likeness(outputs, groups, support.bins, REACH), 1, jnp.int32)
    return jax.nn.one_hot(owners, n_sources, dtype=power.dtype).T


def _owners(power: Array, support: Support, n_sources: int) -> Int[Array, " outputs"]:
    """Each source is led by the loudest output that is unlike the leaders before it."""
    amplitude = jnp.sqrt(power)
    energy = power[:, 2:].sum((1, 2))  # a DC offset lies in the first two bins
    envelope = envelopes(amplitude.sum(1), support.frames)
    similarity = einsum("it,jt->ij", envelope, envelope)
    novelty, leaders = jnp.ones_like(energy), []
    for _ in range(n_sources):
        leader = jax.lax.argmax(energy * novelty, 0, jnp.int32)
        novelty = jnp.minimum(novelty, 1 - similarity[leader]).at[leader].set(-1)
        leaders.append(leader)
    return jax.lax.argmax(similarity[jnp.stack(leaders)], 0, jnp.int32)
