"""The complex angular central Gaussian mixture model (cACGMM): each point has one source.

Neither of its two steps depends on a point's level, so the points are not scaled to unit length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbss.catalogue import check_fields
from jaxbss.kernels import matrices, passes
from jaxbss.kernels.numerics import abs2, share, tiny, total, uniform_rows
from jaxbss.kernels.passes import Covariances, Planes
from jaxbss.kernels.programs import is_traced
from jaxbss.kernels.pytree import Label, pytree
from jaxbss.kernels.small import scaled
from jaxbss.observation import Observation, observation
from jaxbss.spatial.mixture import Mixture
from jaxbss.spatial.model import Images, Masks, SpatialModel

PerPoint = Float[Array, "#bins sources #frames"]


class CACGMMState(NamedTuple):
    covariance: Float[Array, "sources channels channels bins"]  # B, packed
    weight: Float[Array, "sources bins_or_frames"]
    axis: Label  # along which the weights vary


@pytree
class CACGMM(SpatialModel):
    """The spatial model of `cacgmm`, which says what its options mean. It takes no source model.

    Example:
        >>> algo = jaxbss.combine(jaxbss.spatial.CACGMM(weights="frame"), n_sources=3)
    """

    activity: Any = None
    weights: str = "bin"

    whitened, default_start = True, "separated"
    state_type = CACGMMState

    def __post_init__(self) -> None:
        check_fields(self)
        if self.activity is not None:
            # JAX would compile the cast anew for each length.
            xp = jnp if is_traced(self.activity) else np
            vars(self)["activity"] = jax.device_put(xp.asarray(self.activity, float))

    def init(self, mixture: Mixture, key: PRNGKeyArray) -> CACGMMState:
        """Sources share the frames in which they are active. Chance parts those that are alike."""
        n_sources, frames = mixture.n_sources, mixture.support.frames
        draws = uniform_rows(key, (len(frames), n_sources), frames.dtype).T ** 4
        has_twin = self.twins(n_sources).sum(1, keepdims=True, dtype=jnp.int32) > 1
        shares = jnp.where(has_twin, draws, 1) * self._activity(mixture)
        return self.from_masks((shares / total(shares)[None])[:, None], mixture, key)

    def step(self, state: CACGMMState, mixture: Mixture, variances: Planes) -> CACGMMState:
        return self._fitted(*self._expected(state, mixture), mixture)

    def expect(
        self, B: Covariances, prior: PerPoint, mixture: Mixture
    ) -> tuple[PerPoint, PerPoint]:
        """The E-step: posteriors ∝ prior/qᴹ, and q = xᴴB⁻¹x for B scaled to a determinant of 1.

        B is (sources, bins, channels, channels), and the rest (bins, sources, frames). At each
        point, some source must have a prior above 0.
        """
        size, (precision, log_det) = len(mixture.X), matrices.positive_inverse(B)
        precision = scaled(precision, jnp.exp(log_det / size)[..., None, None])
        q = jnp.maximum(passes.distances(precision, mixture.points), tiny(prior))
        # Measured against the nearest source, no power overflows, and no logarithm is needed.
        nearness = (prior > 0) / q
        nearness *= 1 / jax.lax.stop_gradient(nearness.max(1, keepdims=True))
        joint = prior * nearness**size
        return joint * (1 / joint.sum(1, keepdims=True)), q

    def maximise(self, posteriors: PerPoint, q: PerPoint, mixture: Mixture) -> Covariances:
        """The M-step: B ∝ Σ posterior xxᴴ/q, of trace 1. A source with no points gets I."""
        B = matrices.loaded(passes.scatter(posteriors / q, mixture.points), 0, tiny(posteriors))
        return scaled(B, 1 / matrices.trace(B)[..., None, None])

    def loss(self, state: CACGMMState, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        (posteriors, q), size = self._expected(state, mixture), len(mixture.X)
        # Every source's joint probability over its posterior is the evidence.
        is_possible, prior = posteriors > tiny(q), self._prior(state, mixture)
        ratios = jnp.where(is_possible, prior, 1) / jnp.where(is_possible, posteriors, 1)
        evidence = (posteriors * (jnp.log(ratios) - size * jnp.log(q))).sum(1)
        # The density is that of x at unit length, before it was whitened.
        length = total(abs2(matrices.apply(mixture.whitening.back, mixture.X))) + tiny(q)
        return -mixture.support.sum(evidence + size * jnp.log(length))

    def masks(self, state: CACGMMState, mixture: Mixture, variances: Planes) -> Masks:
        return self._expected(state, mixture)[0].swapaxes(0, 1)

    def images(self, state: CACGMMState, mixture: Mixture, variances: Planes) -> Images:
        masks = self.masks(state, mixture, variances)
        return scaled(matrices.apply(mixture.rows, mixture.X)[None], masks[:, None])

    def observe(self, state: CACGMMState, mixture: Mixture) -> Observation:
        power = jnp.stack([mixture.first_channel_power] * mixture.n_sources)
        return observation(power, mixture.support, len(mixture.X), None)

    def from_masks(self, masks: Masks, mixture: Mixture, key: PRNGKeyArray) -> CACGMMState:
        energy = mixture.energy + tiny(masks)
        posteriors = jnp.broadcast_to(masks, (len(masks), *energy.shape)).swapaxes(0, 1)
        return self._fitted(posteriors, energy[:, None], mixture)

    def from_images(self, images: Images, mixture: Mixture, key: PRNGKeyArray) -> CACGMMState:
        return self.from_masks(share(abs2(images).sum(1)), mixture, key)

    def adopt(self, previous: SpatialModel, state: Any) -> CACGMMState | None:
        return state if isinstance(previous, CACGMM) and previous.weights == self.weights else None

    def twins(self, n_sources: int) -> Bool[Array, "sources sources"]:
        """Which sources the activity cannot tell apart. One that is switched off has no twin."""
        activity = jnp.ones((n_sources, 1)) if self.activity is None else self.activity
        is_same = (activity[:, None] == activity[None]).all(-1) & activity.any(1)[None]
        return is_same | jnp.eye(n_sources, dtype=bool)

    def _expected(self, state: CACGMMState, mixture: Mixture) -> tuple[PerPoint, PerPoint]:
        B = matrices.unpacked(state.covariance)
        return self.expect(B, self._prior(state, mixture), mixture)

    def _fitted(self, posteriors: PerPoint, q: PerPoint, mixture: Mixture) -> CACGMMState:
        """The weights are the mean posteriors."""
        (bins, frames), B = mixture.support, self.maximise(posteriors, q, mixture)
        if self.weights == "bin":
            counts = (posteriors * frames[None, None]).sum(2).T
        else:
            counts = (posteriors * bins[:, None, None]).sum(0)
        return CACGMMState(matrices.packed(B), share(counts), Label(self.weights))

    def _prior(self, state: CACGMMState, mixture: Mixture) -> PerPoint:
        weight = state.weight.T[..., None] if self.weights == "bin" else state.weight[None]
        return weight * self._activity(mixture)[None]

    def _activity(self, mixture: Mixture) -> Float[Array, "sources #frames"]:
        """A frame in which none is active is open to all that are switched on."""
        frames, activity = mixture.support.frames, self.activity
        if activity is None:
            return jnp.ones((mixture.n_sources, 1), frames.dtype)
        if activity.shape[1] not in (1, len(frames)):
            raise ValueError(
                f"activity has {activity.shape[1]} frames, and the spectrogram has {len(frames)}: "
                "give it one column for each frame, X.shape[-1]"
            )
        most = activity.max(0, keepdims=True)
        is_on = activity.any(1, keepdims=True) | ~activity.any()
        return jnp.where(most > 0, activity / jnp.where(most > 0, most, 1), is_on)
