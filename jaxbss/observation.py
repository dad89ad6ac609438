"""Where a spatial model and a source model meet."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Complex, Float

from jaxbss.kernels.backend import by_source
from jaxbss.kernels.passes import Planes, over_bins

Slopes = Callable[[Planes], tuple[Planes, Planes]]


class Support(NamedTuple):
    """Which points count in the objective: 1 for those that do, else 0.

    Frames of digital silence do not. Nor do bins that hold next to nothing: they are still
    separated, but they have no say in what the other bins share.
    """

    bins: Float[Array, " bins"]
    frames: Float[Array, " frames"]

    def sum(self, values: Float[Array, "*sources #bins frames"]) -> Float[Array, ""]:
        """The sum over the points that count."""
        counted = self.bins[:, None] * self.frames[None]
        return (values * counted[(None,) * (values.ndim - 2)]).sum()


class Observation(NamedTuple):
    """What a source model sees of the mixture. Whatever it does not read is never computed.

    Attributes:
        power: each source's power, (sources, bins, frames). It is |y|² for a demixing model, and
            a/b at variances of 1 for a model of covariances.
        frame_power: its mean over the bins that count, (sources, frames).
        slopes: takes variances λ, shaped like `power`, and returns two more such arrays, a and b,
            both nonnegative, with ∂objective/∂λ = b − a.
        support: `support.bins` and `support.frames` are 1 where the mixture has sound, else 0.
            `support.sum(values)` adds up the points that count.
        n_channels: the number of microphones.
        outputs: complex, (outputs, bins, frames): Dx, or Qx for the jointly diagonal model. The
            full-rank model gives each source at microphone 0, as variances of 1 would leave it.
        separable: whether each source has an output of its own, so that a = |y|²/λ² and b = 1/λ.

    Example:
        >>> def relative_power(observed):
        ...     return observed.power / observed.frame_power[:, None]
    """

    power: Planes
    frame_power: Float[Array, "sources frames"]
    slopes: Slopes
    support: Support
    n_channels: int
    outputs: Complex[Array, "outputs bins frames"] | None = None
    separable: bool = True

    def with_power(self, power: Planes) -> "Observation":
        """The same mixture, as if its sources were apart and had this power."""
        return observation(power, self.support, self.n_channels, self.outputs)


def observation(
    power: Planes, support: Support, n_channels: int, outputs: Array | None
) -> Observation:
    frame_power = over_bins(power, support.bins / support.bins.sum())
    slopes = partial(gaussian_slopes, power)
    return Observation(power, frame_power, slopes, support, n_channels, outputs)


@by_source
def gaussian_slopes(power: Array, variance: Array) -> tuple[Array, Array]:
    """a = |y|²/λ² and b = 1/λ, of the cost |y|²/λ + log λ.    (55), (56)"""
    b = 1 / variance
    return power * b * b, b
