"""What every source model provides."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.kernels.planes import Planes
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation


class SourceModel:
    """The base of source models. Subclass it, and make the subclass a pytree of arrays.

    Only `variances` is required. A model that carries a state from one iteration to the next
    also overrides `init` and `update`. Each method gets an `Observation`. A model with a basis and
    an activation may add `factors(state, gain)`, which `Algorithm.factors` calls with the amplitude
    that a source of variance 1 has at the microphone, (sources, 1, bins).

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

    def mismatch(self, state: Any, observed: Observation) -> str | None:
        """Why this model cannot carry on from `state`, or None. Only shapes are known here.

        By default a state must be laid out as `init`, or an `update` after it, would make it.
        """

        def made(n_updates: int) -> Any:
            first = self.init(observed, jax.random.key(0))
            return self.update(first, observed) if n_updates else first

        shapes = _shapes(state)
        if any(shapes == _shapes(jax.eval_shape(partial(made, n))) for n in (0, 1)):
            return None
        return f"{type(self).__name__} would not make one with the shapes {shapes[1]}"

    def hand_over(self, state: Any) -> Any:
        """What the next model's `resume` gets as `previous`."""
        return state

    # For a model whose state is None, and so cannot say by `with_frames` that padding is harmless.
    _pads_without_state = False

    def with_frames(self, state: Any, extra: int) -> Any:
        """The state with `extra` silent frames appended, or dropped if it is negative.

        A model that returns one lets `run` pad the spectrogram to a length that is faster.
        """
        return None


@pytree
class NoSourceModel(SourceModel):
    """For a spatial model that reads no variances."""

    def variances(self, state: None, observed: Observation) -> Planes:
        return observed.power


def _shapes(state: Any) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(state)
    return structure, [getattr(leaf, "shape", ()) for leaf in leaves]
