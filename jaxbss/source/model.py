"""What every source model provides."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.linalg.planes import Planes
from jaxbss.observation import Observation


class SourceModel:
    """The base of source models. Subclass it, and make the subclass a pytree of arrays.

    Only `variances` is required. A model that carries a state from one iteration to the next
    also overrides `init` and `update`. Each method gets an `Observation`.

    Example:
        >>> @jax.tree_util.register_dataclass
        ... @dataclasses.dataclass(frozen=True)
        ... class Blend(jaxbss.SourceModel):
        ...     local: float = 0.1
        ...
        ...     def variances(self, state, observed):
        ...         pairs = zip(observed.power, observed.frame_power)
        ...         return [self.local * power + frame[None] for power, frame in pairs]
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
        """One positive array per source, (bins, frames) or (1, frames).

        The spatial step weights each point by the reciprocal.
        """
        raise NotImplementedError(f"{type(self).__name__} must define variances(state, observed)")

    def penalty(self, state: Any, observed: Observation) -> Float[Array, ""]:
        """What the objective holds beyond the Gaussian likelihood at `variances`."""
        return jnp.zeros((), observed.frame_power.dtype)
