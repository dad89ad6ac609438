"""One demixing matrix per bin: y = Dx, with as many outputs as channels."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.iteration import iterate
from jaxbss.kernels.numerics import abs2, einsum, loading, once, total
from jaxbss.kernels.planes import (
    FEW,
    PerSource,
    Planes,
    each,
    pooled_traces,
    stack,
    traces,
    weighted_sums,
)
from jaxbss.kernels.pytree import Label, pytree, static
from jaxbss.observation import Observation
from jaxbss.options import require_determined
from jaxbss.spatial import taps
from jaxbss.spatial.grouping import group
from jaxbss.spatial.model import Images, Matrix, Rows, SpatialModel
from jaxbss.spatial.updates import UPDATES, ip
from jaxbss.spatial.whitening import Mixture

DELAY = 2  # frames
FIT_STEPS = 10
IMAGE_FLOOR = 1e-3  # of the mixture's power at a point: how far given images are trusted


class DemixingState(NamedTuple):
    demixing: Complex[Array, "outputs entries bins"]  # the columns of any taps, and then D
    delay: Label | None = None  # of the taps


@pytree
class Demixing(SpatialModel):
    state_type = DemixingState
    determined = True
    rule: str = static(default="ip")
    n_taps: int = static(default=0)
    delay: int = static(default=DELAY)

    def prepare(self, mixture: Mixture) -> Mixture:
        return taps.with_past(mixture, self.n_taps, self.delay) if self.n_taps else mixture

    def init(self, axes: Matrix, inverse_axes: Matrix, n_sources: int) -> DemixingState:
        require_determined(n_sources, len(axes))
        return self.adopt(DemixingState(axes))

    def can_continue(self, state: Any) -> bool:
        if not super().can_continue(state):
            return False
        n_channels, n_entries = state.demixing.shape[:2]
        return n_entries == n_channels * (self.n_taps + 1) and state.delay == self._label()

    def adopt(self, state: Any) -> Any:
        """D is kept. Taps at other delays start again from zero."""
        if super().adopt(state) is None or self.can_continue(state):
            return super().adopt(state)
        square = _square(state.demixing)
        wide = jnp.pad(square, [(0, 0), (self.n_taps * len(square), 0), (0, 0)])
        return DemixingState(wide, self._label())

    def from_images(self, images: Images, mixture: Mixture) -> tuple[DemixingState, Planes]:
        n_sources, n_channels = images.shape[:2]
        require_determined(n_sources, n_channels)
        background = [jnp.ones_like(mixture.first_channel_power)] * (n_channels - n_sources)
        variances = [*image_power(images, mixture), *background]
        state = self.adopt(DemixingState(fit_demixing(variances, mixture._replace(past=None))))
        return state, output_power(state.demixing, mixture)

    def observe(self, state: DemixingState, mixture: Mixture, n_sources: int) -> Observation:
        support, demixing = mixture.support, state.demixing
        observed = Observation.of_power(output_power(demixing, mixture), support, len(demixing))
        if mixture.past:
            return observed
        weights = (support.bins / support.bins.sum())[None, None, None]
        pooled = pooled_traces(_row_products(demixing) * weights, mixture.products)
        return observed._replace(frame_power=pooled)

    def update(self, state: DemixingState, mixture: Mixture, variances: Planes) -> DemixingState:
        if mixture.past and self.rule == "iss":
            weights = each(jnp.reciprocal, variances)
            return state._replace(demixing=taps.steer(state.demixing, weights, mixture.past))
        return self._lowered(state, weighted_covariances(variances, mixture))

    def loss(self, state: DemixingState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        return demixing_loss(state.demixing, mixture, variances)

    def gains(self, state: DemixingState, rows: Rows) -> Float[Array, "outputs microphones bins"]:
        return abs2(steering(state.demixing, rows))

    def images(
        self, state: DemixingState, mixture: Mixture, variances: Planes, rows: Rows, n_sources: int
    ) -> Images:
        if not self.n_taps:
            return small.apply(self.filters(state, mixture, rows, n_sources), mixture.heard)
        z = taps.extended(mixture.heard, self.n_taps, self.delay)
        y = jax.lax.complex(*taps.outputs(state.demixing, z, mixture.support.frames))
        paths = steering(state.demixing, rows)[..., None]
        return _grouped(paths * y[:, None], state, mixture, n_sources)

    def filters(
        self, state: DemixingState, mixture: Mixture, rows: Rows, n_sources: int
    ) -> Complex[Array, "sources microphones channels bins"]:
        """From the whitened mixture to each image."""
        if self.n_taps:
            raise ValueError("with n_taps, a filter spans several frames: use images instead")
        filters = steering(state.demixing, rows)[:, :, None] * state.demixing[:, None]
        return _grouped(filters.mT, state, mixture, n_sources).mT

    def _lowered(self, state: DemixingState, covariances: PerSource) -> DemixingState:
        rule = partial(taps.project, UPDATES[self.rule]) if self.n_taps else UPDATES[self.rule]
        return state._replace(demixing=rule(state.demixing, covariances))

    def _label(self) -> Label | None:
        return Label(self.delay) if self.n_taps else None


@pytree
class QuarticDemixing(Demixing):
    """The step for sub-Gaussian sources, whose cost is (|y|²/σ²)²."""

    def update(self, state: DemixingState, mixture: Mixture, variances: Planes) -> DemixingState:
        def misfits(demixing: Matrix) -> Planes:
            return each(jnp.divide, output_power(demixing, mixture), variances)

        n_frames, d = mixture.support.frames.sum(), state.demixing.conj()
        second = weighted_covariances(variances, mixture)
        fourth = _weighted_means(each(jnp.divide, misfits(state.demixing), variances), mixture)
        real, imag = hermitian.matvec(second, d.real, d.imag)
        energy = (d.real * real + d.imag * imag).sum(1)[:, None, None]
        covariances = second + (fourth / n_frames - hermitian.outer(real, imag)) / energy
        state = self._lowered(state, hermitian.loaded(covariances, loading(covariances)))
        moments = stack(each(lambda q: (q**2).sum(-1), misfits(state.demixing))) / n_frames
        scale = (2 * moments[:, None]) ** -0.25
        return state._replace(demixing=small.scaled(state.demixing, scale))


def _grouped(
    parts: Complex[Array, "outputs microphones bins _"],
    state: DemixingState,
    mixture: Mixture,
    n_sources: int,
) -> Complex[Array, "sources microphones bins _"]:
    """Surplus outputs join the source they follow."""
    if n_sources == len(parts):
        return parts
    members = group(heard_power(state.demixing, mixture), mixture.support, n_sources)
    return total(members[:, m, None, :, None] * part[None] for m, part in enumerate(parts))


def output_power(demixing: Matrix, mixture: Mixture) -> Planes:
    """|Dx|², with the mixture's loading."""
    if mixture.past:
        return taps.output_power(demixing, mixture.past)
    if len(demixing) <= FEW:
        return traces(_row_products(demixing), mixture.products)
    # With many channels it is faster to read x than its products.
    real, imag = demixing.real, demixing.imag
    halves = (jnp.concatenate(row, 1).transpose(2, 0, 1) for row in ([real, -imag], [imag, real]))
    power = total(einsum("fnm,fmt->fnt", half, mixture.parts) ** 2 for half in halves)
    return (
        power.swapaxes(0, 1) + total(abs2(demixing).swapaxes(0, 1))[..., None] * mixture.noise[None]
    )


def heard_power(demixing: Matrix, mixture: Mixture) -> Float[Array, "outputs bins frames"]:
    """Each output's power, summed over the microphones."""
    gain = abs2(steering(demixing, mixture.microphones)).sum(1)
    return gain[..., None] * stack(output_power(demixing, mixture))


def weighted_covariances(variances: Planes, mixture: Mixture) -> PerSource:
    """The mean of xxᴴ/λ over frames."""
    return _weighted_means(each(jnp.reciprocal, variances), mixture)


def _weighted_means(weights: Planes, mixture: Mixture) -> PerSource:
    size = len(mixture.whitened)
    if mixture.past:
        sums = taps.weighted_sums(weights, mixture.past)
    elif size > FEW and all(len(plane) > 1 for plane in weights):
        by_bin = jax.lax.optimization_barrier(stack(weights).swapaxes(0, 1))
        sums = once(einsum("fnt,ftq->fnq", by_bin, mixture.products_by_frame))
        sums = jnp.moveaxis(sums, 0, -1).reshape(len(weights), size, size, -1)
    else:
        sums = weighted_sums(weights, mixture.products)
    return sums / mixture.support.frames.sum()


def demixing_loss(demixing: Matrix, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
    cost = total(each(lambda p, v: p / v + jnp.log(v), output_power(demixing, mixture), variances))
    return mixture.support.sum(cost - small.inverse(_square(demixing))[1][:, None])


def steering(demixing: Matrix, rows: Rows) -> Complex[Array, "outputs microphones bins"]:
    """How each output reaches each microphone."""
    return small.matmul(rows, small.inverse(_square(demixing))[0]).swapaxes(0, 1)


def image_power(images: Images, mixture: Mixture) -> Planes:
    """The mean power of each whitened image, kept above zero."""
    floor = IMAGE_FLOOR * (hermitian.trace(mixture.products) + (1 - mixture.support.frames[None]))
    return each(lambda image: (total(abs2(image)) + floor) / len(image), images)


def fit_demixing(variances: Planes, mixture: Mixture) -> Matrix:
    """The demixing matrix that is best for outputs of known variance."""
    covariances = weighted_covariances(variances, mixture)
    start = hermitian.unpack(small.identity(covariances[0]))
    return iterate(lambda demixing: ip(demixing, covariances), start, FIT_STEPS)[0]


def _square(demixing: Matrix) -> Matrix:
    return demixing[:, -len(demixing) :]


def _row_products(demixing: Matrix) -> PerSource:
    return hermitian.outer(demixing.real, -demixing.imag)
