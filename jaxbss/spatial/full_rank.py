"""Full-rank covariances (MNMF): x has covariance X̂ = Σₙ λₙGₙ."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels import hermitian, small, spectral
from jaxbss.kernels.numerics import loading, power_floor, tiny, with_sum
from jaxbss.kernels.planes import PerSource, Planes, each, stack, weighted_sums
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation
from jaxbss.spatial import wiener
from jaxbss.spatial.demixing import image_power
from jaxbss.spatial.model import Images, Matrix, Rows, SpatialModel
from jaxbss.spatial.whitening import Mixture, outer_products

DIFFUSE_SHARE = 1e-2  # added to the covariance of given images, which may have rank 1


class FullRankState(NamedTuple):
    covariance: Float[Array, "sources channels channels bins"]  # G, packed


@pytree
class FullRank(SpatialModel):
    state_type = FullRankState

    def init(self, axes: Matrix, inverse_axes: Matrix, n_sources: int) -> FullRankState:
        identity = hermitian.pack(small.matmul(inverse_axes, small.adjoint(inverse_axes)))
        return FullRankState(jnp.stack([identity / len(axes)] * n_sources))

    def from_images(self, images: Images, mixture: Mixture) -> tuple[FullRankState, Planes]:
        everywhere = [mixture.support.frames[None]]
        sums = jax.lax.map(lambda y: weighted_sums(everywhere, outer_products(y))[0], images)
        sums = hermitian.loaded(sums, DIFFUSE_SHARE, power_floor(sums))
        covariance = sums * (images.shape[1] / hermitian.trace(sums))[:, None, None]
        return FullRankState(covariance), image_power(images, mixture)

    def observe(self, state: FullRankState, mixture: Mixture, n_sources: int) -> Observation:
        slopes = partial(wiener.slopes, _loaded(state), mixture=mixture)
        return mixture.observation(n_sources)._replace(slopes=slopes)

    def update(self, state: FullRankState, mixture: Mixture, variances: Planes) -> FullRankState:
        frames = mixture.support.frames
        weights = each(lambda variance: variance * (frames / frames.sum())[None], variances)
        # The loading is part of the model, so its adjoint belongs in the step.
        a, b = (
            hermitian.loaded(sums, _share(sums), tiny(sums))
            for sums in wiener.moments(_loaded(state), variances, mixture, weights)
        )
        return FullRankState(spectral.geometric_mean(b, state.covariance, a))

    def loss(self, state: FullRankState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        solved = wiener.solve(_loaded(state), variances, mixture.whitened)
        x = mixture.whitened.swapaxes(0, 1)
        misfit = (x.real * solved.real + x.imag * solved.imag).sum(1)
        return mixture.support.sum(misfit + solved.log_det)

    def images(
        self, state: FullRankState, mixture: Mixture, variances: Planes, rows: Rows, n_sources: int
    ) -> Images:
        solved = wiener.solve(_loaded(state), variances, mixture.heard)
        z = jax.lax.complex(solved.real, solved.imag).swapaxes(0, 1)
        filters = small.matmul(rows[None], hermitian.unpack(_loaded(state)))
        images = small.scaled(small.apply(filters, z), stack(variances)[:, None])
        # X̂ is inverted with rounding that grows with its condition, which would show in the sum.
        return with_sum(images, small.apply(rows, mixture.heard))

    def gains(self, state: FullRankState, rows: Rows) -> Float[Array, "sources microphones bins"]:
        heard = spectral.congruence(rows[None], _loaded(state))
        return jnp.diagonal(heard, axis1=1, axis2=2).swapaxes(1, 2)


def _share(like: Array) -> float:
    return 4 * loading(like)


def _loaded(state: FullRankState) -> PerSource:
    """G as the model uses it. The loading bounds the condition of X̂, whatever the variances."""
    g = state.covariance
    return hermitian.loaded(g, _share(g), power_floor(g))
