"""The models of independent vector analysis: a source's bins rise and fall together."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels.numerics import power_floor
from jaxbss.kernels.planes import Planes
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation
from jaxbss.source.model import SourceModel


@pytree
class TimeVaryingGauss(SourceModel):
    """A frame's variance is its mean power."""

    model = "gauss"
    _pads_without_state = True

    def variances(self, state: None, observed: Observation) -> Planes:
        return _frame_power(observed)[:, None]


@pytree
class Laplace(SourceModel):
    """A frame costs 2r, where r is its norm over bins; the variance that majorises this is r."""

    model = "laplace"
    _pads_without_state = True

    def variances(self, state: None, observed: Observation) -> Planes:
        return _frame_norm(observed)[:, None]

    def penalty(self, state: None, observed: Observation) -> Float[Array, ""]:
        norm, support = _frame_norm(observed), observed.support
        return ((norm - support.bins.sum() * jnp.log(norm)) * support.frames[None]).sum()


def _frame_power(observed: Observation) -> Float[Array, "sources frames"]:
    return jnp.maximum(observed.frame_power, power_floor(observed.frame_power))


def _frame_norm(observed: Observation) -> Float[Array, "sources frames"]:
    return jnp.sqrt(_frame_power(observed) * observed.support.bins.sum())
