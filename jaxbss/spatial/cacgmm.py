"""The complex angular central Gaussian mixture model (cACGMM): each point has one source.

Ito, Araki and Nakatani, "Complex angular central Gaussian mixture model for directional statistics
in mask-based microphone array signal processing", EUSIPCO 2016.

`expect` and `maximise` are its two steps, for JAX's arrays and NumPy's alike. Neither depends on a
point's level, so the points need not be scaled to unit length.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.arrays import integer_power, namespace, stop_gradient
from jaxbss.kernels.covariance import filtered
from jaxbss.kernels.numerics import abs2, matmul, once, share, tiny, total
from jaxbss.kernels.planes import Field, PerSource, Planes
from jaxbss.kernels.pytree import Label, pytree, static
from jaxbss.kernels.random import uniform_rows
from jaxbss.observation import Observation
from jaxbss.spatial.demixing import image_power
from jaxbss.spatial.model import Images, Masks, Matrix, Rows, SpatialModel
from jaxbss.spatial.whitening import Mixture

PerPoint = Float[Any, "bins sources frames"]
Prior = Float[Any, "#bins sources #frames"]


class Expectation(NamedTuple):
    posteriors: PerPoint
    distances: PerPoint  # xᴴB⁻¹x, where det B = 1. The density is this to the power −channels


def expect(covariances: PerSource, prior: Prior, products: Field) -> Expectation:
    """The E-step. `products` is xxᴴ, and at each point some source must have a prior above 0."""
    xp, (n_bins, size, _, n_frames) = namespace(covariances, prior, products), products.shape
    precisions, log_det = hermitian.inverse(covariances)
    precisions = precisions * xp.exp(log_det / size)[:, None, None]
    rows = precisions.reshape(len(precisions), -1, n_bins).transpose(2, 0, 1)
    distances = xp.maximum(filtered(rows, products.reshape(n_bins, -1, n_frames)), tiny(products))
    distances = once(distances) if xp is jnp else distances
    # Measured against the nearest source, no power overflows, and no logarithm is needed.
    nearness = (prior > 0) / distances
    nearness *= 1 / stop_gradient(nearness.max(1, keepdims=True))
    joint = prior * integer_power(nearness, size)
    return Expectation(joint * (1 / joint.sum(1, keepdims=True)), distances)


def maximise(
    posteriors: PerPoint, distances: Float[Any, "..."], products: Float[Any, "bins frames entries"]
) -> PerSource:
    """The M-step: spatial covariances of unit trace. A source with no points gets the identity.

    Each step takes xxᴴ in the layout in which its matrix product is fastest.
    """
    size, sums = math.isqrt(products.shape[-1]), matmul(posteriors / distances, products)
    sums = hermitian.loaded(
        sums.transpose(1, 2, 0).reshape(-1, size, size, len(sums)), 0, tiny(sums)
    )
    return sums / hermitian.trace(sums)[:, None, None]


def log_evidence(found: Expectation, prior: Prior, size: int) -> Float[Any, "bins frames"]:
    """log Σ prior × density at each point, for so many channels."""
    xp, is_possible = namespace(*found), found.posteriors > tiny(found.posteriors)
    # Every source's joint probability over its posterior is the evidence.
    ratios = xp.where(is_possible, prior, 1) / xp.where(is_possible, found.posteriors, 1)
    return (found.posteriors * (xp.log(ratios) - size * xp.log(found.distances))).sum(1)


class CACGMMState(NamedTuple):
    covariance: Float[Array, "sources channels channels bins"]  # B, packed
    weight: Float[Array, "sources bins_or_frames"]
    axis: Label  # along which the weights vary


@pytree
class CACGMM(SpatialModel):
    """The mixture's weights belong to its own step, so it needs no source model."""

    state_type = CACGMMState
    activity: Float[Array, "sources #frames"] | None = None
    weights: str = static(default="bin")

    def init(self, axes: Matrix, inverse_axes: Matrix, n_sources: int) -> CACGMMState:
        covariance = jnp.stack([small.identity(axes.real) / len(axes)] * n_sources)
        return CACGMMState(covariance, share(covariance[:, 0, 0]), Label("bin"))

    def seeded(self, state: CACGMMState, mixture: Mixture, key: PRNGKeyArray) -> CACGMMState:
        """Sources share the frames in which they are active. Chance parts those that are alike."""
        n_sources, frames = len(state.covariance), mixture.support.frames
        draws = uniform_rows(key, (len(frames), n_sources), frames.dtype).T ** 4
        has_twin = self.twins(n_sources).sum(1, keepdims=True, dtype=jnp.int32) > 1
        shares = jnp.where(has_twin, draws, 1) * self._activity(n_sources, mixture)
        return self.from_masks((shares / total(shares)[None])[:, None], mixture)

    def can_continue(self, state: Any) -> bool:
        return super().can_continue(state) and state.axis.value == self.weights

    def adopt(self, state: Any) -> Any:
        return state if self.can_continue(state) else None

    def from_images(self, images: Images, mixture: Mixture) -> tuple[CACGMMState, Planes]:
        state = self.from_masks(share(abs2(images).sum(1)), mixture)
        return state, image_power(images, mixture)

    def observe(self, state: CACGMMState, mixture: Mixture, n_sources: int) -> Observation:
        size = len(mixture.support.bins if self.weights == "bin" else mixture.support.frames)
        if state.weight.shape != (n_sources, size):
            raise ValueError(
                f"the state is for (sources, {self.weights}s) = {state.weight.shape}, not "
                f"{(n_sources, size)}: pass the recipe and spectrogram that made it"
            )
        return mixture.observation(n_sources)

    def update(self, state: CACGMMState, mixture: Mixture, variances: Planes) -> CACGMMState:
        return self._fitted(self._expect(state, mixture), mixture)

    def loss(self, state: CACGMMState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        size, prior = len(mixture.whitened), self._prior(state, mixture)
        evidence = log_evidence(self._expect(state, mixture), prior, size)
        # The density is that of x at unit length, before it was whitened.
        length = total(abs2(small.apply(mixture.microphones, mixture.whitened))) + tiny(evidence)
        return -mixture.support.sum(evidence + size * jnp.log(length))

    def masks(
        self, state: CACGMMState, mixture: Mixture, variances: Planes, n_sources: int
    ) -> Masks:
        return self._expect(state, mixture).posteriors.swapaxes(0, 1)

    def images(
        self, state: CACGMMState, mixture: Mixture, variances: Planes, rows: Rows, n_sources: int
    ) -> Images:
        masks = self.masks(state, mixture, variances, n_sources)
        return small.scaled(small.apply(rows, mixture.heard)[None], masks[:, None])

    def from_masks(self, masks: Float[Array, "sources #bins frames"], mixture: Mixture) -> Any:
        power = hermitian.trace(mixture.products)[:, None] + tiny(masks)
        posteriors = jnp.broadcast_to(masks.swapaxes(0, 1), (len(power), *masks.shape[::2]))
        return self._fitted(Expectation(posteriors, power), mixture)

    def twins(self, n_sources: int) -> Bool[Array, "sources sources"]:
        """Which sources the activity cannot tell apart. One that is switched off has no twin."""
        activity = jnp.ones((n_sources, 1)) if self.activity is None else self.activity
        is_same = (activity[:, None] == activity[None]).all(-1) & activity.any(1)[None]
        return is_same | jnp.eye(n_sources, dtype=bool)

    def _expect(self, state: CACGMMState, mixture: Mixture) -> Expectation:
        return expect(state.covariance, self._prior(state, mixture), mixture.products)

    def _fitted(self, found: Expectation, mixture: Mixture) -> CACGMMState:
        (bins, frames), posteriors = mixture.support, found.posteriors
        if self.weights == "bin":
            counts = (posteriors * frames[None, None]).sum(2).T
        else:
            counts = (posteriors * bins[:, None, None]).sum(0)
        covariance = maximise(*found, mixture.products_by_frame)
        return CACGMMState(covariance, share(counts), Label(self.weights))

    def _prior(self, state: CACGMMState, mixture: Mixture) -> Prior:
        weight = state.weight.T[..., None] if self.weights == "bin" else state.weight[None]
        return weight * self._activity(len(state.weight), mixture)[None]

    def _activity(self, n_sources: int, mixture: Mixture) -> Float[Array, "sources #frames"]:
        """A frame in which none is active is open to all that are switched on."""
        frames, activity = mixture.support.frames, self.activity
        if activity is None:
            return jnp.ones((n_sources, 1), frames.dtype)
        if activity.shape[1] not in (1, len(frames)):
            raise ValueError(
                f"activity has {activity.shape[1]} frames, and the spectrogram has {len(frames)}: "
                "give it one column for each frame, X.shape[-1]"
            )
        most = activity.max(0, keepdims=True)
        is_on = activity.any(1, keepdims=True) | ~activity.any()
        return jnp.where(most > 0, activity / jnp.where(most > 0, most, 1), is_on)
