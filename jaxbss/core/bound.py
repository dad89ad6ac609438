"""An algorithm bound to one mixture, so that a loop prepares that mixture only once."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.kernels import small
from jaxbss.observation import Observation
from jaxbss.signal.transform import checked_spectrogram
from jaxbss.source.model import SourceModel
from jaxbss.spatial.model import Images, Masks, Rows, SpatialModel
from jaxbss.spatial.whitening import Mixture, Spectrogram, Whitening, prepare

if TYPE_CHECKING:
    from jaxbss.core.algorithm import Algorithm

Models = tuple[Any, Any]  # the states of the spatial model and of the source model


class Bound(NamedTuple):
    spatial: SpatialModel
    source: SourceModel
    n_sources: int
    whitening: Whitening
    mixture: Mixture

    def observe(self, spatial: Any) -> Observation:
        return self.spatial.observe(spatial, self.mixture, self.n_sources)

    def variances(self, models: Models) -> Any:
        return self.source.variances(models[1], self.observe(models[0]))

    def step(self, models: Models) -> Models:
        return self.spatial_step(self.source_step(models))

    def source_step(self, models: Models) -> Models:
        spatial, source = models
        return spatial, self.source.update(source, self.observe(spatial))

    def spatial_step(self, models: Models) -> Models:
        return self.spatial.update(models[0], self.mixture, self.variances(models)), models[1]

    def loss(self, models: Models) -> Float[Array, ""]:
        spatial, source = models
        observed = self.observe(spatial)
        likelihood = self.spatial.loss(
            spatial, self.mixture, self.source.variances(source, observed)
        )
        jacobian = self.mixture.support.sum(self.whitening.log_det[:, None])
        return likelihood - jacobian + self.source.penalty(source, observed)

    def images(self, models: Models, rows: Rows) -> Images:
        variances = self.variances(models)
        return self.spatial.images(models[0], self.mixture, variances, rows, self.n_sources)

    def masks(self, models: Models) -> Masks:
        return self.spatial.masks(models[0], self.mixture, self.variances(models), self.n_sources)

    def from_images(self, images: Images, key: PRNGKeyArray) -> Models:
        """States fitted to sources that are already apart, given as whitened images."""
        spatial, power = self.spatial.from_images(images, self.mixture)
        observed = Observation.of_power(power, self.mixture.support, images.shape[1])
        return spatial, self.source.resume(None, observed, key)

    def take_over(self, old: "Bound", models: Models, key: PRNGKeyArray) -> Models:
        """States that carry on from those of another algorithm."""
        spatial = self.spatial.adopt(models[0])
        keeps_outputs = spatial is not None and self.spatial.determined
        if self.n_sources != old.n_sources and not keeps_outputs:
            raise ValueError(
                f"the previous method has {old.n_sources} sources and this one {self.n_sources}: "
                "give both the same n_sources"
            )
        if spatial is None:
            return self.from_images(old.images(models, small.identity(self.whitening.matrix)), key)
        observed = self.observe(spatial)
        if not keeps_outputs:
            power = old.variances(models)
            observed = Observation.of_power(power, observed.support, observed.n_channels)
        return spatial, self.source.resume(old.source.hand_over(models[1]), observed, key)


def bind(algo: "Algorithm", whitening: Whitening, X: Spectrogram) -> Bound:
    X = checked_spectrogram(X)

    def typed(leaf: Any) -> Any:
        is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, X.real.dtype) if is_real else leaf

    spatial, source = jax.tree.map(typed, (algo.spatial, algo.source))
    mixture = spatial.prepare(prepare(whitening, X))
    return Bound(spatial, source, algo.n_sources or len(X), whitening, mixture)
