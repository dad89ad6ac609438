"""One demixing matrix per bin: y = Dx, with as many outputs as channels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.linalg import hermitian, small
from jaxbss.linalg.iteration import iterate
from jaxbss.linalg.numerics import abs2, einsum, loading, once, total
from jaxbss.linalg.planes import (
    FEW,
    PerSource,
    Planes,
    each,
    pooled_traces,
    stack,
    traces,
    weighted_sums,
)
from jaxbss.linalg.pytree import pytree, static
from jaxbss.observation import Observation
from jaxbss.planning.options import require_determined
from jaxbss.spatial.grouping import group
from jaxbss.spatial.model import Images, Matrix, Rows, SpatialModel
from jaxbss.spatial.updates import UPDATES, ip
from jaxbss.spatial.whitening import Mixture

FIT_STEPS = 10
IMAGE_FLOOR = 1e-3  # of the mixture's power at a point: how far given images are trusted


class DemixingState(NamedTuple):
    demixing: Complex[Array, "outputs channels bins"]


@pytree
class Demixing(SpatialModel):
    state_type = DemixingState
    determined = True
    rule: str = static(default="ip")

    def init(self, axes: Matrix, inverse_axes: Matrix, n_sources: int) -> DemixingState:
        require_determined(n_sources, len(axes))
        return DemixingState(axes)

    def from_images(self, images: Images, mixture: Mixture) -> tuple[DemixingState, Planes]:
        n_sources, n_channels = images.shape[:2]
        require_determined(n_sources, n_channels)
        background = [jnp.ones_like(mixture.first_channel_power)] * (n_channels - n_sources)
        demixing = fit_demixing([*image_power(images, mixture), *background], mixture)
        return DemixingState(demixing), output_power(demixing, mixture)

    def observe(self, state: DemixingState, mixture: Mixture, n_sources: int) -> Observation:
        support, demixing = mixture.support, state.demixing
        observed = Observation.of_power(output_power(demixing, mixture), support, len(demixing))
        weights = (support.bins / support.bins.sum())[None, None, None]
        pooled = pooled_traces(_row_products(demixing) * weights, mixture.products)
        return observed._replace(frame_power=pooled)

    def update(self, state: DemixingState, mixture: Mixture, variances: Planes) -> DemixingState:
        covariances = weighted_covariances(variances, mixture)
        return DemixingState(UPDATES[self.rule](state.demixing, covariances))

    def loss(self, state: DemixingState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        return demixing_loss(state.demixing, mixture, variances)

    def gains(self, state: DemixingState, rows: Rows) -> Float[Array, "outputs microphones bins"]:
        return abs2(steering(state.demixing, rows))

    def images(
        self, state: DemixingState, mixture: Mixture, variances: Planes, rows: Rows, n_sources: int
    ) -> Images:
        return small.apply(self.filters(state, mixture, rows, n_sources), mixture.heard)

    def filters(
        self, state: DemixingState, mixture: Mixture, rows: Rows, n_sources: int
    ) -> Complex[Array, "sources microphones channels bins"]:
        """From the whitened mixture to each image. Surplus outputs join the source they follow."""
        filters = steering(state.demixing, rows)[:, :, None] * state.demixing[:, None]
        if n_sources == len(filters):
            return filters
        members = group(heard_power(state.demixing, mixture), mixture.support, n_sources)
        return total(members[:, m, None, None] * part[None] for m, part in enumerate(filters))


@pytree
class QuarticDemixing(Demixing):
    """The step for sub-Gaussian sources, whose cost is (|y|²/σ²)²."""

    def update(self, state: DemixingState, mixture: Mixture, variances: Planes) -> DemixingState:
        def misfits(demixing: Matrix) -> Planes:
            return each(jnp.divide, output_power(demixing, mixture), variances)

        n_frames, d = mixture.support.frames.sum(), state.demixing.conj()
        second = weighted_covariances(variances, mixture)
        weights = each(jnp.divide, misfits(state.demixing), variances)
        fourth = weighted_sums(weights, mixture.products) / n_frames
        real, imag = hermitian.matvec(second, d.real, d.imag)
        energy = (d.real * real + d.imag * imag).sum(1)[:, None, None]
        covariances = second + (fourth / n_frames - hermitian.outer(real, imag)) / energy
        demixing = ip(state.demixing, hermitian.loaded(covariances, loading(covariances)))
        moments = stack(each(lambda q: (q**2).sum(-1), misfits(demixing))) / n_frames
        return DemixingState(small.scaled(demixing, (2 * moments[:, None]) ** -0.25))


def output_power(demixing: Matrix, mixture: Mixture) -> Planes:
    """|Dx|², with the mixture's loading."""
    size = len(demixing)
    if size <= FEW:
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
    weights, size = each(jnp.reciprocal, variances), len(mixture.whitened)
    if size > FEW and all(len(plane) > 1 for plane in weights):
        by_bin = jax.lax.optimization_barrier(stack(weights).swapaxes(0, 1))
        sums = once(einsum("fnt,ftq->fnq", by_bin, mixture.products_by_frame))
        sums = jnp.moveaxis(sums, 0, -1).reshape(len(weights), size, size, -1)
    else:
        sums = weighted_sums(weights, mixture.products)
    return sums / mixture.support.frames.sum()


def demixing_loss(demixing: Matrix, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
    cost = total(each(lambda p, v: p / v + jnp.log(v), output_power(demixing, mixture), variances))
    return mixture.support.sum(cost - small.inverse(demixing)[1][:, None])


def steering(demixing: Matrix, rows: Rows) -> Complex[Array, "outputs microphones bins"]:
    """How each output reaches each microphone."""
    return small.matmul(rows, small.inverse(demixing)[0]).swapaxes(0, 1)


def image_power(images: Images, mixture: Mixture) -> Planes:
    """The mean power of each whitened image, kept above zero."""
    floor = IMAGE_FLOOR * (hermitian.trace(mixture.products) + (1 - mixture.support.frames[None]))
    return each(lambda image: (total(abs2(image)) + floor) / len(image), images)


def fit_demixing(variances: Planes, mixture: Mixture) -> Matrix:
    """The demixing matrix that is best for outputs of known variance."""
    covariances = weighted_covariances(variances, mixture)
    start = hermitian.unpack(small.identity(covariances[0]))
    return iterate(lambda demixing: ip(demixing, covariances), start, FIT_STEPS)[0]


def _row_products(demixing: Matrix) -> PerSource:
    return hermitian.outer(demixing.real, -demixing.imag)
