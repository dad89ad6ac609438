"""One demixing matrix per bin, with as many outputs as channels: y = Dx.    (4)

With taps, x is the earlier frames of all channels and then the present one. D then has more
columns, and only its last, square part counts in log |det D|.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.catalogue import check_fields
from jaxbss.kernels import matrices, passes, steps
from jaxbss.kernels.backend import by_source, tuned
from jaxbss.kernels.matrices import adjoint, bins_first, bins_last, inner, inverse, matmul, matvec
from jaxbss.kernels.numerics import abs2, loading, rsqrt, total
from jaxbss.kernels.passes import Covariances, Filters, Planes
from jaxbss.kernels.pytree import Label, iterate, pytree, static
from jaxbss.kernels.small import scaled
from jaxbss.observation import Observation, observation
from jaxbss.options import require_determined
from jaxbss.spatial import updates
from jaxbss.spatial.mixture import Mixture
from jaxbss.spatial.model import Images, SpatialModel, image_power
from jaxbss.spatial.permutation import group
from jaxbss.spatial.updates import Rule

DELAY = 2  # frames
FIT_STEPS = 10


class DemixingState(NamedTuple):
    demixing: Complex[Array, "outputs entries bins"]
    delay: Label | None = None  # of the taps

    @property
    def D(self) -> Filters:
        return bins_first(self.demixing)


@pytree
class Demixing(SpatialModel):
    """A demixing matrix D for each bin, as in AuxIVA and ILRMA. With y = Dx, it lowers

        Σ (|y|²/λ + log λ) − 2T Σ log |det D|.

    Attributes:
        update: "ip", "ip2", "iss" or "ipa", or your own `rule(D, U) -> D`. That gets complex arrays
            in the microphones' coordinates: D is (bins, sources, channels), and U, the mean of
            xxᴴ/λ, is (sources, bins, channels, channels). A bin keeps its matrix if the new one
            is not finite, or is singular to rounding.
        n_taps: also dereverberate, with this many earlier frames of all channels. The outputs
            then add up to the mixture less its late reverberation.
        delay: how many frames ago the latest of them is. Reflections that come sooner are kept.

    Example:
        >>> def two_sweeps(D, U):
        ...     return jaxbss.spatial.iss(jaxbss.spatial.iss(D, U), U)
        >>> model = jaxbss.spatial.Demixing(update=two_sweeps)
    """

    update: str | Rule = "ip"
    n_taps: int = static(default=0)
    delay: int = static(default=DELAY)

    determined = whitened = True
    state_type = DemixingState

    def __post_init__(self) -> None:
        check_fields(self)

    def init(self, mixture: Mixture, key: PRNGKeyArray) -> DemixingState:
        """D = I on the microphones."""
        return self.from_matrix(mixture.whitening.back, mixture)

    def step(self, state: DemixingState, mixture: Mixture, variances: Planes) -> DemixingState:
        """Uₙ = (1/T) Σ xxᴴ/λₙ, and then the update rule.    (58)"""
        if self.n_taps and self.update == "iss":
            weights = reciprocal(variances) / mixture.support.frames.sum()
            return self._state(updates.t_iss(state.D, weights, mixture.points, mixture.taps))
        return self._lowered(state.D, mixture.covariances(reciprocal(variances)), mixture)

    def loss(self, state: DemixingState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        return demixing_loss(state.D, mixture, variances)

    def outputs(self, state: DemixingState, mixture: Mixture) -> Array:
        return passes.outputs(state.D, mixture.points)

    def observe(self, state: DemixingState, mixture: Mixture) -> Observation:
        D, support = state.D, mixture.support
        power, outputs = passes.power(D, mixture.points), self.outputs(state, mixture)
        frame_power = passes.frame_power(D, mixture.points, support.bins / support.bins.sum())
        return observation(power, support, D.shape[1], outputs)._replace(frame_power=frame_power)

    def images(self, state: DemixingState, mixture: Mixture, variances: Planes) -> Images:
        """Column n of D⁻¹ times yₙ."""
        if not self.n_taps:
            return matrices.apply(self.filters(state, mixture), mixture.X)
        y = passes.outputs(state.D, self.prepare(mixture).points)
        paths = steering(state.D, mixture.rows).T[..., None]
        return self._grouped(paths * y[:, None], state.D, mixture)

    def filters(
        self, state: DemixingState, mixture: Mixture
    ) -> Complex[Array, "sources bins microphones channels"]:
        """From the mixture to each image."""
        if self.n_taps:
            raise ValueError("with n_taps, a filter spans several frames: use images instead")
        filters = steering(state.D, mixture.rows).T[..., None] * state.D.swapaxes(0, 1)[:, None]
        return self._grouped(filters, state.D, mixture).swapaxes(1, 2)

    def gains(self, state: DemixingState, rows: Array) -> Float[Array, "outputs microphones bins"]:
        return abs2(steering(state.D, rows)).T

    def prepare(self, mixture: Mixture) -> Mixture:
        if not self.n_taps:
            return mixture
        X, back = mixture.X, mixture.whitening.back
        points = passes.points_with_taps(X, mixture.support.frames, self.n_taps, self.delay)
        rows = scaled(back, rsqrt(abs2(back).sum(-1, keepdims=True)))
        axes = steps.TapAxes.of(rows, X, self.n_taps, self.delay)
        return dataclasses.replace(mixture, points=points, taps=axes)

    def matrix(self, state: DemixingState) -> Filters:
        return square(state.D)

    def from_matrix(self, D: Filters, mixture: Mixture) -> DemixingState:
        require_determined(mixture.n_sources, len(mixture.X))
        return self._widened(D)

    def from_images(self, images: Images, mixture: Mixture, key: PRNGKeyArray) -> DemixingState:
        require_determined(*images.shape[:2])
        mixture = dataclasses.replace(
            mixture, points=passes.points(mixture.X, mixture.support.frames)
        )
        background = [(0, images.shape[1] - len(images)), (0, 0), (0, 0)]
        variances = jnp.pad(image_power(images, mixture), background, constant_values=1)
        return self._widened(fit_demixing(variances, mixture))

    def adopt(self, previous: SpatialModel, state: Any) -> DemixingState | None:
        """D is kept. Taps at other delays start again from zero."""
        if not isinstance(previous, Demixing):
            return None
        has_same_taps = (previous.n_taps, previous.delay) == (self.n_taps, self.delay)
        return state if has_same_taps else self._widened(square(state.D))

    def _grouped(
        self, parts: Complex[Array, "outputs microphones bins _"], D: Filters, mixture: Mixture
    ) -> Complex[Array, "sources microphones bins _"]:
        """Surplus outputs join the source they follow. A user's rule may have ordered them."""
        if mixture.n_sources == len(parts):
            return parts
        power = heard_power(D, mixture)
        members = group(power, mixture.support, mixture.n_sources, in_order=callable(self.update))
        return total(members[:, m, None, :, None] * part[None] for m, part in enumerate(parts))

    def _lowered(self, D: Filters, U: Covariances, mixture: Mixture) -> DemixingState:
        rule = rule_of(self.update, mixture)
        return self._state(updates.ilrma_t(rule, D, U) if self.n_taps else rule(D, U))

    def _widened(self, D: Filters) -> DemixingState:
        return self._state(jnp.pad(D, [(0, 0), (0, 0), (self.n_taps * D.shape[1], 0)]))

    def _state(self, D: Filters) -> DemixingState:
        return DemixingState(bins_last(D), Label(self.delay) if self.n_taps else None)


@tuned(steps.ip)
def ip(D: Filters, U: Covariances) -> Filters:
    """Iterative projection: the best value of each row dₙᴴ of D in turn.

        dₙ ← (DUₙ)⁻¹eₙ,    dₙ ← dₙ/√(dₙᴴUₙdₙ)    (58)

    Ono, "Stable and fast update rules for independent vector analysis based on auxiliary function
    technique", WASPAA 2011. Like each rule, it lowers Σₙ dₙᴴUₙdₙ − log |det D|², for D of
    (bins, sources, channels) and U of (sources, bins, channels, channels).

    Example:
        >>> D = np.eye(2, dtype=np.complex64)[None]
        >>> jaxbss.spatial.ip(D, np.stack([4 * D, D])).real.round(2).tolist()
        [[[0.5, 0.0], [0.0, 1.0]]]
    """
    for n in range(len(U)):
        d = jnp.linalg.solve(matmul(D, U[n]), matrices.identity(D)[..., n, None])[..., 0]
        d = scaled(d, rsqrt(inner(d, matvec(U[n], d)).real)[:, None])
        D = jnp.asarray(D).at[:, n].set(d.conj())
    return D


@pytree
class QuarticDemixing(Demixing):
    """The step for sub-Gaussian sources, whose cost is q² for q = |y|²/σ².

    Mogami et al., "Independent low-rank matrix analysis based on time-variant sub-Gaussian source
    model", APSIPA 2018.
    """

    def step(self, state: DemixingState, mixture: Mixture, variances: Planes) -> DemixingState:
        def misfit(D: Filters) -> Planes:
            return by_source(jnp.divide)(passes.power(D, mixture.points), variances)

        n_frames, d = mixture.support.frames.sum(), state.D.swapaxes(0, 1).conj()
        second = mixture.covariances(reciprocal(variances))
        fourth = mixture.covariances(by_source(jnp.divide)(misfit(state.D), variances))
        u = matvec(second, d)
        energy = inner(d, u).real[..., None, None]
        U = second + scaled(fourth / n_frames - u[..., None] * adjoint(u[..., None]), 1 / energy)
        D = self._lowered(state.D, matrices.loaded(U, loading(U)), mixture).D
        moments = (misfit(D) ** 2).sum(-1) / n_frames
        return self._state(scaled(D, (2 * moments.T[..., None]) ** -0.25))


RULES = {"ip": ip, "ip2": updates.ip2, "iss": updates.iss, "ipa": updates.ipa}
reciprocal: Callable[[Planes], Planes] = by_source(jnp.reciprocal)


def rule_of(update: str | Rule, mixture: Mixture) -> Rule:
    if isinstance(update, str):
        return RULES[update]
    return partial(updates.on_microphones, update, mixture.whitening)


def demixing_loss(D: Filters, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
    """Σ (|y|²/λ + log λ − log |det D|²).    (42)"""
    cost = by_source(lambda p, v: p / v + jnp.log(v))(passes.power(D, mixture.points), variances)
    return mixture.support.sum(total(cost) - inverse(square(D))[1][:, None])


def square(D: Filters) -> Filters:
    return D[..., -D.shape[1] :]


def steering(D: Filters, rows: Array) -> Complex[Array, "bins microphones outputs"]:
    """How each output reaches each microphone: the columns of D⁻¹."""
    return matmul(rows, inverse(square(D))[0])


def heard_power(D: Filters, mixture: Mixture) -> Planes:
    """Each output's power, summed over the microphones."""
    gain = abs2(steering(D, mixture.whitening.back)).sum(1)
    return gain.T[..., None] * passes.power(D, mixture.points)


def fit_demixing(variances: Planes, mixture: Mixture) -> Filters:
    """The demixing matrix that is best for outputs of known variance."""
    U = mixture.covariances(reciprocal(variances))
    return iterate(lambda D: ip(D, U), matrices.identity(U[0]), FIT_STEPS)[0]
