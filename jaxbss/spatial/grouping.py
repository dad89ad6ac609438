"""Folding a demixing matrix's outputs into fewer sources."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.linalg.numerics import einsum, tiny, total
from jaxbss.observation import Support
from jaxbss.spatial.permutation import envelopes


def group(
    power: Float[Array, "outputs bins frames"], support: Support, n_sources: int
) -> Float[Array, "sources outputs bins"]:
    """1 where an output belongs to a source, else 0. `power` is as the microphones hear it."""
    power = jax.lax.stop_gradient(power)
    energy = power.sum((1, 2))
    amplitude = jnp.sqrt(power + tiny(power))
    envelope = envelopes(amplitude.sum(1), support.frames)
    similarity = einsum("it,jt->ij", envelope, envelope)
    leaders = []
    novelty = jnp.ones_like(energy)
    for _ in range(n_sources):
        leaders.append(jnp.argmax(energy * novelty))
        novelty = jnp.minimum(novelty, 1 - jnp.maximum(similarity[leaders[-1]], 0)).at[leaders[-1]].set(-1)
    owner = similarity[jnp.stack(leaders)].argmax(0)
    return jnp.broadcast_to(jax.nn.one_hot(owner, n_sources, dtype=power.dtype).T[..., None], (n_sources, *power.shape[:2]))
