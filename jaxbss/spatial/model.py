"""What every spatial model provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.kernels.numerics import abs2, share
from jaxbss.kernels.planes import Planes
from jaxbss.observation import Observation
from jaxbss.spatial.whitening import Mixture

Matrix = Complex[Array, "channels channels bins"]
Rows = Complex[Array, "microphones channels bins"]  # from whitened channels to the wanted ones
Images = Complex[Array, "sources microphones bins frames"]
Masks = Float[Array, "sources bins frames"]


class SpatialModel(ABC):
    """How sources reach the microphones. A subclass is a pytree, and works on whitened channels.

    One whose images are fixed filters may add `filters(state, mixture, rows, n_sources)`. One that
    serves an NMF adds `gains(state, rows)`: the power that a source of variance 1 has at each
    microphone, (sources, microphones, bins).
    """

    state_type: ClassVar[type]
    # Whether it has an output for each channel. Each then has a source model, and shows its power.
    determined: ClassVar[bool] = False

    @abstractmethod
    def init(self, axes: Matrix, inverse_axes: Matrix, n_sources: int) -> Any:
        """The identity, in the coordinates `axes` @ whitened."""

    @abstractmethod
    def from_images(self, images: Images, mixture: Mixture) -> tuple[Any, Planes]:
        """A state that explains whitened images, and each source's power under it."""

    @abstractmethod
    def observe(self, state: Any, mixture: Mixture, n_sources: int) -> Observation: ...

    @abstractmethod
    def update(self, state: Any, mixture: Mixture, variances: Planes) -> Any: ...

    @abstractmethod
    def loss(self, state: Any, mixture: Mixture, variances: Planes) -> Float[Array, ""]:
        """The negative log-likelihood of the whitened mixture."""

    @abstractmethod
    def images(
        self, state: Any, mixture: Mixture, variances: Planes, rows: Rows, n_sources: int
    ) -> Images:
        """The sources in `mixture.heard`, as the microphones of `rows` hear them."""

    def masks(self, state: Any, mixture: Mixture, variances: Planes, n_sources: int) -> Masks:
        """Each source's share of each point's power, over all microphones."""
        images = self.images(state, mixture, variances, mixture.microphones, n_sources)
        return share(abs2(images).sum(1))

    def seeded(self, state: Any, mixture: Mixture, key: PRNGKeyArray) -> Any:
        """`init`'s state, moved at random if its sources would otherwise never part."""
        return state

    def prepare(self, mixture: Mixture) -> Mixture:
        """The mixture with whatever else this model would compute in every iteration."""
        return mixture

    def can_continue(self, state: Any) -> bool:
        """Whether steps from this state would honour every option."""
        return isinstance(state, self.state_type)

    def adopt(self, state: Any) -> Any:
        """Another spatial model's state as one of its own, or None if it must be fitted anew."""
        return state if isinstance(state, self.state_type) else None
