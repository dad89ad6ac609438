"""Judging separations without the answer, and averaging the good ones."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.linalg.assignment import best_order
from jaxbss.linalg.numerics import abs2, einsum, magnitude, peak, tiny, total, unit
from jaxbss.planning import exact_frame
from jaxbss.transform import stft

OVERLAP_SECONDS = 0.032
LOUDNESS_EXPONENT = 1.5  # how much more the loud bins count
TEMPERATURE = 0.02


@partial(jax.jit, static_argnames="sample_rate")
def overlap(sources: Float[Array, "sources samples"], sample_rate: float) -> Float[Array, ""]:
    """How much separated sources still sound at the same time: 0 to 1, and lower is better.

    It is the cosine between their magnitude envelopes in each bin of a 32 ms STFT, averaged over
    pairs of sources and over bins. `sources` is (sources, samples).

    Example:
        >>> demo = jaxbss.demo_recording()
        >>> apart = jaxbss.auto.overlap(demo.images[:, 0], 16_000)
        >>> bool(apart < jaxbss.auto.overlap(demo.mixture, 16_000))
        True
    """
    Y = stft(sources / peak(sources), *exact_frame(OVERLAP_SECONDS, sample_rate))
    Y = Y[:, 2:]  # a DC offset lies in the first two bins
    sounding = (total(abs2(Y)).max(0) > 0)[None, None]
    envelopes = unit(magnitude(Y) * sounding)
    weights = (abs2(total(Y)).sum(-1) + tiny(Y)) ** (LOUDNESS_EXPONENT / 2)
    cosines = (total(envelopes) ** 2 - total(envelopes**2)).sum(-1) / max(len(Y) * (len(Y) - 1), 1)
    return (weights * cosines).sum() / weights.sum()


@jax.jit
def blend(
    candidates: Float[Array, "candidates sources *microphones samples"],
    overlaps: Float[Array, " candidates"],
) -> tuple[Float[Array, "sources *microphones samples"], Float[Array, " candidates"]]:
    """Average separations of one recording, sources matched, favouring those of low overlap.

    Args:
        candidates: (candidates, sources, ..., samples), each with its sources in any order.
        overlaps: each one's `overlap`, (candidates,).

    Returns:
        The average, (sources, ..., samples), and the weights, (candidates,).

    Example:
        >>> y = jaxbss.demo_recording().images[:, 0]
        >>> average, weights = jaxbss.auto.blend(np.stack([y, y[::-1]]), np.array([0.3, 0.4]))
        >>> np.allclose(average, y, atol=1e-6)
        True
    """
    weights = jax.nn.softmax(-overlaps / TEMPERATURE).astype(candidates.dtype)
    flat = candidates.reshape(*candidates.shape[:2], -1) / peak(candidates)
    best = flat[jax.lax.argmin(overlaps, 0, jnp.int32)]
    order = best_order(einsum("il,cjl->cij", best, flat))
    matched = jax.vmap(lambda sources, order: sources[order])(candidates, order)
    return einsum("c,c...->...", weights, matched), weights
