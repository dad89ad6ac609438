"""What every source model provides, and the two that need nothing more."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.kernels.numerics import power_floor
from jaxbss.kernels.passes import Planes
from jaxbss.kernels.pytree import pytree, shapes
from jaxbss.observation import Observation


class SourceModel:
    """The base of source models. Subclass it, and make the subclass a `pytree`.

    Only `variances` is required. A model that carries a state from one iteration to the next
    also overrides `init` and `update`. Each method gets an `Observation`. A model with a basis and
    an activation may add `factors(state, gain)`, which `Algorithm.factors` calls with the amplitude
    that a source of variance 1 has at the microphone, (sources, 1, bins).

    Example:
        >>> @jaxbss.pytree
        ... class Blend(jaxbss.SourceModel):
        ...     local: float = 0.1
        ...
        ...     def variances(self, state, observed):
        ...         return self.local * observed.power + observed.frame_power[:, None]
        >>> algo = jaxbss.demixing(Blend())
    """

    def init(self, observed: Observation, key: PRNGKeyArray) -> Any:
        """The first state, a pytree."""
        return None

    def resume(self, previous: Any, observed: Observation, key: PRNGKeyArray) -> Any:
        """The first state where the sources are already apart.

        `previous` is the state of the source model that took them apart, or None.
        """
        return self.init(observed, key)

    def update(self, state: Any, observed: Observation) -> Any:
        """The state after one iteration."""
        return state

    def variances(self, state: Any, observed: Observation) -> Planes:
        """Each source's variance, above zero: (sources, bins, frames) or (sources, 1, frames).

        The demixing step weights each point by the reciprocal.
        """
        raise NotImplementedError(f"{type(self).__name__} must define variances(state, observed)")

    def penalty(self, state: Any, observed: Observation) -> Float[Array, ""]:
        """What the objective holds beyond the Gaussian likelihood at `variances`."""
        return jnp.zeros((), observed.frame_power.dtype)

    def mismatch(self, state: Any, observed: Observation) -> str | None:
        """Why this model cannot carry on from `state`, or None. Only shapes are known here.

        By default a state must be laid out as `init`, or an `update` after it, would make it.
        """

        def made(n_updates: int) -> Any:
            first = self.init(observed, jax.random.key(0))
            return self.update(first, observed) if n_updates else first

        if any(shapes(state) == shapes(jax.eval_shape(partial(made, n))) for n in (0, 1)):
            return None
        return f"{type(self).__name__} would not make one with the shapes {shapes(state)[1]}"

    def hand_over(self, state: Any) -> Any:
        """What the next model's `resume` gets as `previous`."""
        return state

    _ignores_silence = False  # whether silent frames may be added, so that lengths share programs

    def with_frames(self, state: Any, extra: int) -> Any:
        """The state with `extra` silent frames appended, or dropped if it is negative.

        A model that returns one lets `run` pad the spectrogram to a length that is faster.
        """
        return None


@pytree
class NoSourceModel(SourceModel):
    """For a spatial model that reads no variances."""

    _ignores_silence = True

    def variances(self, state: None, observed: Observation) -> Planes:
        return observed.power


@pytree
class TimeVaryingGauss(SourceModel):
    """AuxIVA's Gaussian model: a frame's variance is its mean power over the bins.

    Example:
        >>> algo = jaxbss.combine(jaxbss.spatial.Demixing(), jaxbss.source.TimeVaryingGauss())
    """

    model, _ignores_silence = "gauss", True

    def variances(self, state: None, observed: Observation) -> Planes:
        return jnp.maximum(observed.frame_power, power_floor(observed.frame_power))[:, None]


@pytree
class Laplace(TimeVaryingGauss):
    """AuxIVA's Laplace model: a frame of norm r costs 2r, and the variance r majorises that.

    Example:
        >>> algo = jaxbss.combine(jaxbss.spatial.Demixing(), jaxbss.source.Laplace())
    """

    model = "laplace"

    def variances(self, state: None, observed: Observation) -> Planes:
        return jnp.sqrt(super().variances(state, observed) * observed.support.bins.sum())

    def penalty(self, state: None, observed: Observation) -> Float[Array, ""]:
        norm, (bins, frames) = self.variances(state, observed)[:, 0], observed.support
        return ((norm - bins.sum() * jnp.log(norm)) * frames[None]).sum()
