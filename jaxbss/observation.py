"""Where a spatial model and a source model meet."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels.numerics import einsum
from jaxbss.kernels.planes import Planes, each, stack


class Support(NamedTuple):
    """Which points count in the objective: 1 for those that do, else 0.

    Frames of digital silence do not. Nor do bins that hold next to nothing: they are still
    separated, but they have no say in what the other bins share.
    """

    bins: Float[Array, " bins"]
    frames: Float[Array, " frames"]

    def sum(self, plane: Float[Array, "#bins frames"]) -> Float[Array, ""]:
        return (plane * self.bins[:, None] * self.frames[None]).sum()


class Observation(NamedTuple):
    """What a source model sees of the mixture. Whatever it does not read is never computed.

    Attributes:
        power: each source's current power, a sequence of (bins, frames) arrays.
        frame_power: its mean over the bins that count, (sources, frames).
        slopes: takes variances λ, a sequence like `power`, and returns two more, a and b,
            both nonnegative, with ∂objective/∂λ = b − a.
        support: `support.bins` and `support.frames` are 1 where the mixture has sound, else 0.
        n_channels: the number of microphones.

    Example:
        >>> def relative_power(observed):
        ...     return [p / f[None] for p, f in zip(observed.power, observed.frame_power)]
    """

    power: Planes
    frame_power: Float[Array, "sources frames"]
    slopes: Callable[[Planes], tuple[Planes, Planes]]
    support: Support
    n_channels: int

    @classmethod
    def of_power(cls, power: Planes, support: Support, n_channels: int) -> "Observation":
        """The observation of sources whose power is known."""

        def slopes(variances: Planes) -> tuple[Planes, Planes]:
            b = each(jnp.reciprocal, variances)
            return each(lambda p, weight: p * weight * weight, power, b), b

        weights = support.bins / support.bins.sum()
        frame_power = stack(each(lambda plane: einsum("f,ft->t", weights, plane), power))
        return cls(power, frame_power, slopes, support, n_channels)
