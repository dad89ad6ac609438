"""Jointly diagonal covariances (FastMNMF2): channel m of Qx has variance Σₙ λₙ g_nm."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import small
from jaxbss.kernels.numerics import abs2, einsum, ratio, tiny, total
from jaxbss.kernels.planes import FEW, Planes, each, stack
from jaxbss.kernels.pytree import pytree, static
from jaxbss.observation import Observation, Support
from jaxbss.spatial import demixing
from jaxbss.spatial.model import Images, Matrix, Rows, SpatialModel
from jaxbss.spatial.updates import UPDATES
from jaxbss.spatial.whitening import Mixture

CROSSTALK = 0.05  # a source's first gain in the channels that are not its own


class DiagonalState(NamedTuple):
    diagonaliser: Complex[Array, "channels channels bins"]
    gain: Float[Array, "sources channels"]


@pytree
class JointlyDiagonal(SpatialModel):
    state_type = DiagonalState
    rule: str = static(default="ip")

    def init(self, axes: Matrix, inverse_axes: Matrix, n_sources: int) -> DiagonalState:
        return DiagonalState(axes, _first_gain(n_sources, axes.real))

    def from_images(self, images: Images, mixture: Mixture) -> tuple[DiagonalState, Planes]:
        power = demixing.image_power(images, mixture)
        gain = _first_gain(len(images), mixture.products[0])
        return DiagonalState(demixing.fit_demixing(_mix(gain, power), mixture), gain), power

    def observe(self, state: DiagonalState, mixture: Mixture, n_sources: int) -> Observation:
        def slopes(variances: Planes) -> tuple[Planes, Planes]:
            a, b = _channel_slopes(state, mixture, variances)
            return _mix(state.gain.T, a), _mix(state.gain.T, b)

        return mixture.observation(n_sources)._replace(slopes=slopes)

    def update(self, state: DiagonalState, mixture: Mixture, variances: Planes) -> DiagonalState:
        slopes = _channel_slopes(state, mixture, variances)
        a, b = (_inner_products(variances, slope, mixture.support) for slope in slopes)
        gain = jnp.maximum(state.gain * jnp.sqrt(ratio(a, b)), tiny(a))
        covariances = demixing.weighted_covariances(_mix(gain, variances), mixture)
        return DiagonalState(UPDATES[self.rule](state.diagonaliser, covariances), gain)

    def loss(self, state: DiagonalState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        return demixing.demixing_loss(state.diagonaliser, mixture, _mix(state.gain, variances))

    def images(
        self, state: DiagonalState, mixture: Mixture, variances: Planes, rows: Rows, n_sources: int
    ) -> Images:
        channel_variances = stack(_mix(state.gain, variances))
        z = small.scaled(small.apply(state.diagonaliser, mixture.heard), 1 / channel_variances)
        back = demixing.steering(state.diagonaliser, rows).swapaxes(0, 1)
        spread = small.apply(back[None] * state.gain[:, None, :, None], z)
        return small.scaled(spread, stack(variances)[:, None])

    def gains(self, state: DiagonalState, rows: Rows) -> Float[Array, "sources microphones bins"]:
        return einsum("nm,mrf->nrf", state.gain, abs2(demixing.steering(state.diagonaliser, rows)))


def _first_gain(n_sources: int, like: Float[Array, "channels ..."]) -> Array:
    """Channels are dealt to the sources in turn. A source that gets none is spread over all."""
    n_channels = len(like)
    gain = np.full((n_sources, n_channels), CROSSTALK)
    gain[np.arange(n_channels) % n_sources, np.arange(n_channels)] = 1
    gain[n_channels:] = 1 / n_channels
    return jnp.asarray(gain, like.dtype)


def _mix(gain: Float[Array, "inputs outputs"], planes: Planes) -> Planes:
    if len(gain) > FEW:
        return einsum("io,ift->oft", gain, stack(planes))
    return each(lambda row: total(g * plane for g, plane in zip(row, planes, strict=True)), gain.T)


def _inner_products(left: Planes, right: Planes, support: Support) -> Float[Array, "left right"]:
    """Each pair's product, summed over the points that count."""
    bins, frames = support
    if len(left) * len(right) > 2 * FEW:
        counted = stack(left) * bins[None, :, None] * frames[None, None]
        return einsum("nft,mft->nm", counted, stack(right))
    by_frame = jnp.array([[einsum("f,ft->t", bins, a * b) for b in right] for a in left])
    return einsum("nmt,t->nm", by_frame, frames)


def _channel_slopes(
    state: DiagonalState, mixture: Mixture, variances: Planes
) -> tuple[Planes, Planes]:
    channels = demixing.output_power(state.diagonaliser, mixture)
    observed = Observation.of_power(channels, mixture.support, len(channels))
    return observed.slopes(_mix(state.gain, variances))
