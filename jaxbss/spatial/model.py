"""What every spatial model provides."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.kernels.numerics import abs2, ratio, share, total
from jaxbss.kernels.passes import Planes
from jaxbss.kernels.small import scaled
from jaxbss.observation import Observation, observation
from jaxbss.spatial.mixture import Mixture

Images = Complex[Array, "sources microphones bins frames"]
Masks = Float[Array, "sources bins frames"]

IMAGE_FLOOR = 1e-3  # of the mixture's power at a point: how far given images are trusted


class SpatialModel:
    """The base of spatial models. Subclass it, and make the subclass a `pytree`.

    `init`, `step` and `images` are required. A model that gives each source an output of its own,
    as demixing does, adds `outputs`. Any other adds `slopes(state, mixture, variances)`, which
    returns an `Observation`'s a and b. Variances are (sources, bins or 1, frames).
    `ignores_silence` is as for a `Prior`.

    Example:
        >>> @jaxbss.pytree
        ... class Plain(jaxbss.SpatialModel):
        ...     def init(self, mixture, key):
        ...         identity = jax.numpy.eye(len(mixture.X), dtype=mixture.X.dtype)
        ...         return jax.numpy.tile(identity, (mixture.X.shape[1], 1, 1))
        ...
        ...     def outputs(self, D, mixture):
        ...         return jax.numpy.einsum("fnm,mft->nft", D, mixture.X)
        ...
        ...     def step(self, D, mixture, variances):
        ...         return jaxbss.spatial.ip(D, mixture.covariances(1 / variances))
        ...
        ...     def images(self, D, mixture, variances):
        ...         y = self.outputs(D, mixture)
        ...         return jax.numpy.einsum("fmn,nft->nmft", jax.numpy.linalg.inv(D), y)
        >>> algo = jaxbss.combine(Plain(), jaxbss.source.NMF())
    """

    # Whether it has an output for each channel, and so finds no more sources than those.
    determined: ClassVar[bool] = False
    ignores_silence: ClassVar[bool] = False
    default_start: ClassVar[str] = "plain"
    # Ours work on whitened channels, give their images through `mixture.rows`, and ignore silence.
    whitened: ClassVar[bool] = False
    state_type: ClassVar[type] = object

    def init(self, mixture: Mixture, key: PRNGKeyArray) -> Any:
        """The first state: a pytree of arrays, whose shapes `step` keeps."""
        raise self._lacks("init(mixture, key)")

    def step(self, state: Any, mixture: Mixture, variances: Planes) -> Any:
        """The state after one iteration."""
        raise self._lacks("step(state, mixture, variances)")

    def images(self, state: Any, mixture: Mixture, variances: Planes) -> Images:
        """Each source in `mixture.X`: (sources, channels, bins, frames)."""
        raise self._lacks("images(state, mixture, variances)")

    def outputs(self, state: Any, mixture: Mixture) -> Complex[Array, "outputs bins frames"]:
        """What the source model sees. By default, the images at channel 0 for variances of 1."""
        return self.images(state, mixture, _ones(mixture))[:, 0]

    def loss(self, state: Any, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        """The negative log-likelihood. Only `Algorithm.loss` and `run`'s `tol` need it."""
        raise self._lacks("loss(state, mixture, variances)")

    def from_images(self, images: Images, mixture: Mixture, key: PRNGKeyArray) -> Any:
        """A state that explains these sources. Only a warm start needs it."""
        raise self._lacks("from_images(images, mixture, key) to start from sources that are apart")

    def gains(self, state: Any, rows: Array) -> Float[Array, "sources microphones bins"]:
        # The power that a source of variance 1 has at each microphone, for `Algorithm.factors`.
        return jnp.ones((1, *rows.shape[1::-1]), rows.real.dtype)

    def observe(self, state: Any, mixture: Mixture) -> Observation:
        outputs, support, n_channels = self.outputs(state, mixture), mixture.support, len(mixture.X)
        if not hasattr(self, "slopes"):
            return observation(abs2(outputs), support, n_channels, outputs)

        def slopes(variances: Planes) -> tuple[Planes, Planes]:
            if len(variances) != mixture.n_sources:
                raise ValueError(
                    f"got {len(variances)} variances for {mixture.n_sources} sources: shape a "
                    "state after observed.power, since there may be an output for each channel"
                )
            return self.slopes(state, mixture, jnp.asarray(variances))  # type: ignore[attr-defined]

        observed = observation(ratio(*slopes(_ones(mixture))), support, n_channels, outputs)
        return observed._replace(slopes=slopes, separable=False)

    def masks(self, state: Any, mixture: Mixture, variances: Planes) -> Masks:
        return share(abs2(self.images(state, mixture, variances)).sum(1))

    def from_masks(self, masks: Masks, mixture: Mixture, key: PRNGKeyArray) -> Any:
        return self.from_images(scaled(mixture.X[None], masks[:, None]), mixture, key)

    def adopt(self, previous: "SpatialModel", state: Any) -> Any:
        # Another model's state as one of its own, or None if it must be fitted anew.
        return state if type(previous) is type(self) else None

    def prepare(self, mixture: Mixture) -> Mixture:
        # The mixture with whatever else this model would compute in every iteration.
        return mixture

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {method}")


def image_power(images: Images, mixture: Mixture) -> Planes:
    """The mean power of each image over its channels, kept above zero."""
    floor = IMAGE_FLOOR * (mixture.energy + (1 - mixture.support.frames[None]))
    return (total(abs2(images).swapaxes(0, 1)) + floor[None]) / images.shape[1]


def _ones(mixture: Mixture) -> Planes:
    return jnp.ones((mixture.n_sources, *mixture.X.shape[1:]), mixture.X.real.dtype)
