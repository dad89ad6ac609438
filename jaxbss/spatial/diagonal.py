"""Jointly diagonal covariances (FastMNMF2): channel m of Qx has the variance rₘ = Σₙ λₙgₙₘ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.catalogue import check_fields
from jaxbss.kernels import matrices, passes
from jaxbss.kernels.matrices import bins_first, bins_last
from jaxbss.kernels.numerics import abs2, einsum, ratio, tiny
from jaxbss.kernels.passes import Filters, Planes, mixed
from jaxbss.kernels.pytree import pytree
from jaxbss.kernels.small import scaled
from jaxbss.observation import gaussian_slopes
from jaxbss.spatial.demixing import demixing_loss, fit_demixing, reciprocal, rule_of, steering
from jaxbss.spatial.mixture import Mixture
from jaxbss.spatial.model import Images, SpatialModel, image_power
from jaxbss.spatial.updates import Rule

CROSSTALK = 0.05  # a source's first gain in the channels that are not its own


class DiagonalState(NamedTuple):
    diagonaliser: Complex[Array, "channels channels bins"]
    gain: Float[Array, "sources channels"]

    @property
    def Q(self) -> Filters:
        return bins_first(self.diagonaliser)


@pytree
class JointlyDiagonal(SpatialModel):
    """One matrix Q per bin diagonalises every source's covariance, as in FastMNMF2. It lowers

        Σ (|Qx|²/r + log r) − 2T Σ log |det Q|,    rₘ = Σₙ gₙₘλₙ.

    Attributes:
        update: Q's step, as for `Demixing`.

    Example:
        >>> algo = jaxbss.combine(jaxbss.spatial.JointlyDiagonal("iss"), jaxbss.source.NMF())
    """

    update: str | Rule = "ip"

    whitened, default_start = True, "separated"
    state_type = DiagonalState

    def __post_init__(self) -> None:
        check_fields(self)

    def init(self, mixture: Mixture, key: PRNGKeyArray) -> DiagonalState:
        """Q = I on the microphones."""
        return self.from_matrix(mixture.whitening.back, mixture)

    def outputs(self, state: DiagonalState, mixture: Mixture) -> Array:
        return matrices.apply(state.Q, mixture.X)

    def slopes(self, state: DiagonalState, mixture: Mixture, variances: Planes) -> tuple:
        """a = Σₘ gₙₘ|Qx|ₘ²/rₘ² and b = Σₘ gₙₘ/rₘ."""
        a, b = _channel_slopes(state, mixture, variances)
        return mixed(state.gain.T, a), mixed(state.gain.T, b)

    def step(self, state: DiagonalState, mixture: Mixture, variances: Planes) -> DiagonalState:
        """g takes a multiplicative step, and Q a demixing step for the variances r."""
        a, b = (
            passes.inner_products(variances, slope, *mixture.support)
            for slope in _channel_slopes(state, mixture, variances)
        )
        gain = jnp.maximum(state.gain * jnp.sqrt(ratio(a, b)), tiny(a))
        U = mixture.covariances(reciprocal(mixed(gain, variances)))
        return DiagonalState(bins_last(rule_of(self.update, mixture)(state.Q, U)), gain)

    def loss(self, state: DiagonalState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        return demixing_loss(state.Q, mixture, mixed(state.gain, variances))

    def images(self, state: DiagonalState, mixture: Mixture, variances: Planes) -> Images:
        """Q⁻¹ diag(λₙgₙ/r) Qx, the multichannel Wiener filter."""
        z = scaled(self.outputs(state, mixture), 1 / mixed(state.gain, variances))
        back = scaled(steering(state.Q, mixture.rows)[None], state.gain[:, None, None])
        return scaled(matrices.apply(back, z), variances[:, None])

    def gains(self, state: DiagonalState, rows: Array) -> Float[Array, "sources microphones bins"]:
        return einsum("nm,frm->nrf", state.gain, abs2(steering(state.Q, rows)))

    def matrix(self, state: DiagonalState) -> Filters:
        return state.Q

    def from_matrix(self, Q: Filters, mixture: Mixture) -> DiagonalState:
        return DiagonalState(bins_last(Q), _first_gain(mixture))

    def from_images(self, images: Images, mixture: Mixture, key: PRNGKeyArray) -> DiagonalState:
        variances = mixed(_first_gain(mixture), image_power(images, mixture))
        return self.from_matrix(fit_demixing(variances, mixture), mixture)


def _first_gain(mixture: Mixture) -> Float[Array, "sources channels"]:
    """Channels are dealt to the sources in turn. A source that gets none is spread over all."""
    n_sources, n_channels = mixture.n_sources, len(mixture.X)
    gain = np.full((n_sources, n_channels), CROSSTALK)
    gain[np.arange(n_channels) % n_sources, np.arange(n_channels)] = 1
    gain[n_channels:] = 1 / n_channels
    return jnp.asarray(gain, mixture.X.real.dtype)


def _channel_slopes(state: DiagonalState, mixture: Mixture, variances: Planes) -> tuple:
    r = jnp.broadcast_to(mixed(state.gain, variances), mixture.X.shape)
    return gaussian_slopes(passes.power(state.Q, mixture.points), r)
