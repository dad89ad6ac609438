"""An algorithm bound to one mixture, so that a loop prepares that mixture only once."""

from typing import Any, NamedTuple

from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.linalg import small
from jaxbss.linalg.numerics import total
from jaxbss.linalg.planes import stack
from jaxbss.observation import Observation
from jaxbss.source.model import SourceModel
from jaxbss.source.nmf import NMF
from jaxbss.spatial import demixing
from jaxbss.spatial.demixing import Demixing, DemixingState
from jaxbss.spatial.grouping import group
from jaxbss.spatial.model import CovarianceModel, Images, Rows
from jaxbss.spatial.whitening import Mixture, Spectrogram, Whitening

Models = tuple[Any, Any]  # the states of the spatial model and of the source model


class Bound(NamedTuple):
    spatial: Demixing | CovarianceModel
    source: SourceModel
    n_sources: int
    whitening: Whitening
    mixture: Mixture
    X: Spectrogram

    def observe(self, spatial: Any) -> Observation:
        return self.spatial.observe(spatial, self.mixture, self.n_sources)

    def step(self, models: Models) -> Models:
        return self.spatial_step(self.source_step(models))

    def source_step(self, models: Models) -> Models:
        spatial, source = models
        return spatial, self.source.update(source, self.observe(spatial))

    def spatial_step(self, models: Models) -> Models:
        spatial, source = models
        variances = self.source.variances(source, self.observe(spatial))
        return self.spatial.update(spatial, self.mixture, variances), source

    def loss(self, models: Models) -> Float[Array, ""]:
        spatial, source = models
        observed = self.observe(spatial)
        likelihood = self.spatial.loss(
            spatial, self.mixture, self.source.variances(source, observed)
        )
        jacobian = self.mixture.support.sum(self.whitening.log_det[:, None])
        return likelihood - jacobian + self.source.penalty(source, observed)

    def images(self, models: Models, rows: Rows) -> Images:
        spatial, source = models
        whitened = self.whitening.apply(self.X)
        if isinstance(self.spatial, Demixing):
            return small.apply(self.filters(spatial, rows), whitened)
        variances = self.source.variances(source, self.observe(spatial))
        return self.spatial.images(spatial, whitened, variances, rows)

    def whitened_images(self, models: Models) -> Images:
        return self.images(models, small.identity(self.whitening.matrix))

    def filters(
        self, spatial: DemixingState, rows: Rows
    ) -> Complex[Array, "sources microphones channels bins"]:
        """From the whitened mixture to each image. Surplus outputs join the source they follow."""
        filters = demixing.steering(spatial.demixing, rows)[:, :, None] * spatial.demixing[:, None]
        if self.n_sources == len(filters):
            return filters
        members = group(self.heard_power(spatial), self.mixture.support, self.n_sources)
        return total(members[:, m, None, None] * part[None] for m, part in enumerate(filters))

    def heard_power(self, spatial: DemixingState) -> Float[Array, "outputs bins frames"]:
        """Each output's power, summed over the microphones."""
        gain = self.spatial.gains(spatial, self.whitening.inverse).sum(1)
        return gain[..., None] * stack(self.observe(spatial).power)

    def from_images(self, images: Images, key: PRNGKeyArray) -> Models:
        """States fitted to sources that are already apart, given as whitened images."""
        spatial, power = self.spatial.from_images(images, self.mixture)
        observed = Observation.of_power(power, self.mixture.support, len(self.X))
        return spatial, self.source.resume(None, observed, key)

    def take_over(self, old: "Bound", models: Models, key: PRNGKeyArray) -> Models:
        """States that carry on from those of another algorithm."""
        spatial, source = models
        demixing_both = isinstance(self.spatial, Demixing) and isinstance(old.spatial, Demixing)
        if self.n_sources != old.n_sources and not demixing_both:
            raise ValueError(
                f"the previous method has {old.n_sources} sources and this one {self.n_sources}: "
                "give both the same n_sources"
            )
        if not demixing_both and type(self.spatial) is not type(old.spatial):
            return self.from_images(old.whitened_images(models), key)
        if isinstance(self.source, NMF) and isinstance(old.source, NMF):
            source = self.source.carried_over(old.source, source)
        observed = self.observe(spatial)
        if not demixing_both:
            power = old.source.variances(models[1], observed)
            observed = Observation.of_power(power, observed.support, observed.n_channels)
        return spatial, self.source.resume(source, observed, key)
