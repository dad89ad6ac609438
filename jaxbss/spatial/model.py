"""What every spatial model provides."""

from typing import Any, Protocol

from jaxtyping import Array, Complex, Float

from jaxbss.linalg.planes import Planes
from jaxbss.observation import Observation
from jaxbss.spatial.whitening import Mixture, Spectrogram

Matrix = Complex[Array, "channels channels bins"]
Rows = Complex[Array, "microphones channels bins"]  # from whitened channels to the wanted ones
Images = Complex[Array, "sources microphones bins frames"]


class SpatialModel(Protocol):
    @property
    def state_type(self) -> type: ...

    def init(self, axes: Matrix, inverse_axes: Matrix, n_sources: int) -> Any:
        """The identity, in the coordinates `axes` @ whitened."""

    def from_images(self, images: Images, mixture: Mixture) -> tuple[Any, Planes]:
        """A state that explains whitened images, and each source's power under it."""

    def observe(self, state: Any, mixture: Mixture, n_sources: int) -> Observation: ...

    def update(self, state: Any, mixture: Mixture, variances: Planes) -> Any: ...

    def loss(self, state: Any, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        """The negative Gaussian log-likelihood of the whitened mixture."""

    def gains(self, state: Any, rows: Rows) -> Float[Array, "sources microphones bins"]:
        """The power that a source of variance 1 has at each microphone."""


class CovarianceModel(SpatialModel, Protocol):
    """A model whose outputs depend on the variances, through a multichannel Wiener filter."""

    def images(
        self, state: Any, whitened: Spectrogram, variances: Planes, rows: Rows
    ) -> Images: ...
