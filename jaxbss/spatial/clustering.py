"""Sorting each bin's frames by direction, with a complex angular central Gaussian mixture."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.linalg import hermitian
from jaxbss.linalg.iteration import iterate
from jaxbss.linalg.numerics import share, tiny
from jaxbss.linalg.planes import PerSource, stack, traces, weighted_sums
from jaxbss.linalg.random import uniform_rows
from jaxbss.spatial.permutation import align, reorder
from jaxbss.spatial.whitening import Mixture

SPREAD = 1e-5  # the least width of a cluster, which would otherwise collapse onto one point

Posteriors = Float[Array, "sources bins frames"]


def cluster(mixture: Mixture, n_sources: int, key: PRNGKeyArray, n_iter: int = 40) -> Posteriors:
    """The probability that each source owns each point, with sources aligned across bins."""
    n_channels, n_bins, n_frames = mixture.whitened.shape
    frames = mixture.support.frames
    size = hermitian.trace(mixture.products) + (1 - frames[None])
    directions = mixture.products / size[:, None, None]

    def expect(model: tuple[PerSource, Array]) -> tuple[Posteriors, Array]:
        shape, prior = model
        precision, log_det = hermitian.inverse(shape)
        distance = stack(traces(precision, directions)) + (1 - frames[None, None])
        score = (jnp.log(prior) - log_det)[..., None] - n_channels * jnp.log(distance)
        return jax.nn.softmax(score, 0), distance

    def maximise(posteriors: Posteriors, distance: Array) -> tuple[PerSource, Array]:
        sums = weighted_sums(posteriors / distance, directions)
        sums = hermitian.loaded(sums, SPREAD, tiny(sums))
        counts = (posteriors * frames[None, None]).sum(-1)
        return sums / hermitian.trace(sums)[:, None, None], share(counts)

    draws = uniform_rows(key, (n_frames, n_sources), frames.dtype).T
    first = jnp.broadcast_to(share(draws**4)[:, None], (n_sources, n_bins, n_frames))
    model = maximise(first, jnp.ones_like(first))
    model, _ = iterate(lambda model: maximise(*expect(model)), model, n_iter)
    posteriors, _ = expect(model)
    return reorder(posteriors, align(posteriors, mixture.support))
