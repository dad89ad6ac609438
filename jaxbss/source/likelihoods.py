"""How a source's power is distributed around its low-rank model R = σ^domain."""

from typing import ClassVar

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.kernels.numerics import power_floor, tiny, total
from jaxbss.kernels.planes import Planes, each
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation

Plane = Float[Array, "bins frames"]


@pytree
class Gaussian:
    """R is the variance. This is the one likelihood that every spatial model serves."""

    name = "Gaussian"
    is_variance = True
    domain: ClassVar[float] = 2.0

    def floor(self, like: Array) -> ArrayLike:
        return power_floor(like)

    def step(self, ratio: Array) -> Array:
        return jnp.sqrt(ratio)

    def slopes(self, models: Planes, observed: Observation) -> tuple[Planes, Planes]:
        return observed.slopes(models)

    def variances(self, models: Planes, observed: Observation) -> Planes:
        return models

    def penalty(self, models: Planes, observed: Observation) -> ArrayLike:
        return 0.0


class _NonGaussian:
    """A cost per point of `_misfit(q)` + log σ², where q = |y|²/σ²."""

    is_variance = False
    domain: ArrayLike

    def _misfit(self, q: Plane) -> Plane:
        raise NotImplementedError

    def _misfit_slope(self, q: Plane) -> Plane:
        raise NotImplementedError

    def _variance(self, scale: Plane, power: Plane) -> Plane:
        return scale / self._misfit_slope(power / scale)

    def _scales(self, models: Planes) -> Planes:
        """σ²."""
        return each(lambda model: _power(model, 2 / self.domain), models)

    def floor(self, like: Array) -> ArrayLike:
        """float32's floor on σ² as a value of R, scaled to the type and kept within its range."""
        single = power_floor(jnp.float32(0))
        floor = single ** (self.domain / 2) * (power_floor(like) / single)
        return jnp.maximum(floor, tiny(like) ** 2)

    def slopes(self, models: Planes, observed: Observation) -> tuple[Planes, Planes]:
        b = each(jnp.reciprocal, models)
        misfits = each(jnp.divide, observed.power, self._scales(models))
        return each(lambda q, weight: q * self._misfit_slope(q) * weight, misfits, b), b

    def variances(self, models: Planes, observed: Observation) -> Planes:
        return each(self._variance, self._scales(models), observed.power)

    def penalty(self, models: Planes, observed: Observation) -> ArrayLike:
        def excess(scale: Plane, power: Plane) -> Array:
            variance = self._variance(scale, power)
            cost = self._misfit(power / scale) - power / variance + jnp.log(scale / variance)
            return observed.support.sum(cost)

        return total(each(excess, self._scales(models), observed.power))


@pytree
class StudentT(_NonGaussian):
    name = "Student's t"
    nu: ArrayLike
    domain: ArrayLike

    def step(self, ratio: Array) -> Array:
        return _power(ratio, self.domain / (self.domain + 2))

    def _misfit(self, q: Plane) -> Plane:
        return jnp.log1p(2 * q / self.nu) * (1 + self.nu / 2)

    def _misfit_slope(self, q: Plane) -> Plane:
        return (self.nu + 2) / (self.nu + 2 * q)


@pytree
class GeneralisedGaussian(_NonGaussian):
    name = "generalised Gaussian"
    beta: ArrayLike
    domain: ArrayLike

    def step(self, ratio: Array) -> Array:
        return _power(ratio, self.domain / (self.domain + self.beta))

    def _misfit(self, q: Plane) -> Plane:
        return _power(q + tiny(q), self.beta / 2)

    def _misfit_slope(self, q: Plane) -> Plane:
        return _power(q + tiny(q), self.beta / 2 - 1) * self.beta / 2


@pytree
class SubGaussian(GeneralisedGaussian):
    """β = 4. No variance majorises it, so the quartic demixing step gets σ² itself."""

    def _variance(self, scale: Plane, power: Plane) -> Plane:
        return scale


def _power(base: Array, exponent: ArrayLike) -> Array:
    """base ** exponent. On a CPU, exp and log are vectorised and pow is not."""
    return jnp.exp(exponent * jnp.log(base))


Likelihood = Gaussian | StudentT | GeneralisedGaussian
