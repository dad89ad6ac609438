"""How a source's power is distributed around its low-rank model R = σ^domain."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxbss.catalogue import check_fields
from jaxbss.kernels.backend import by_source
from jaxbss.kernels.numerics import power_floor, raised, tiny
from jaxbss.kernels.passes import Planes
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation


@pytree
class Gaussian:
    """The complex Gaussian likelihood, whose variance is WH.

    Example:
        >>> model = jaxbss.source.NMF(likelihood=jaxbss.source.Gaussian())
    """

    name = "Gaussian"
    domain: ClassVar[float] = 2.0
    exponent: ClassVar[float] = 0.5

    def floor(self, like: Array) -> ArrayLike:
        return power_floor(like)

    def scale(self, models: Planes) -> Planes:
        return models

    def slopes(self, models: Planes, observed: Observation) -> tuple[Planes, Planes]:
        return observed.slopes(models)

    def variances(self, models: Planes, observed: Observation) -> Planes:
        return models

    def penalty(self, models: Planes, observed: Observation) -> ArrayLike:
        return 0.0


class NonGaussian:
    """A point costs f(q) + log σ², where q = |y|²/σ². The variance σ²/f′(q) majorises that.

    With a model of covariances, the domain is 2 and all M channels of a point share q = xᴴX̂⁻¹x,
    which is Σₙ λₙaₙ (Kitamura et al., "Student's t multichannel nonnegative matrix factorization
    for blind source separation", IWAENC 2016).
    """

    domain: Any
    __post_init__ = check_fields

    def cost(self, q: Array, size: int) -> Array:
        """f(q), for so many channels."""
        raise NotImplementedError

    def slope(self, q: Array, size: int) -> Array:
        """f′(q)."""
        raise NotImplementedError

    def weight(self, q: Array, size: int) -> Array:
        """σ² over the variance that the spatial step gets."""
        return self.slope(q, size)

    def floor(self, like: Array) -> ArrayLike:
        """float32's floor on σ² as a value of R, scaled to the type and kept within its range."""
        single = power_floor(jnp.float32(0))
        floor = single ** (self.domain / 2) * (power_floor(like) / single)
        return jnp.maximum(floor, tiny(like) ** 2)

    def scale(self, models: Planes) -> Planes:
        """σ²."""
        return raised(models, 2 / self.domain)

    def slopes(self, models: Planes, observed: Observation) -> tuple[Planes, Planes]:
        """a = q f′(q)/R and b = 1/R, which leave out a factor of 2/domain."""
        if not observed.separable:
            (q, size), (a, b) = self._misfit(models, observed), observed.slopes(models)
            return a * self.slope(q, size), b

        def of_source(model: Array, power: Array) -> tuple[Array, Array]:
            q, b = power / self.scale(model), 1 / model
            return q * self.slope(q, 1) * b, b

        return by_source(of_source)(models, observed.power)

    def variances(self, models: Planes, observed: Observation) -> Planes:
        if not observed.separable:
            return models / self.weight(*self._misfit(models, observed))

        def of_source(model: Array, power: Array) -> Array:
            return (scale := self.scale(model)) / self.weight(power / scale, 1)

        return by_source(of_source)(models, observed.power)

    def penalty(self, models: Planes, observed: Observation) -> ArrayLike:
        """What the cost holds beyond the Gaussian one at `variances`."""
        q, size = self._misfit(models, observed)
        weight = self.weight(q, size)
        return observed.support.sum(self.cost(q, size) - q * weight + size * jnp.log(weight))

    def _misfit(self, models: Planes, observed: Observation) -> tuple[Planes, int]:
        """q, and the number of channels that it spans."""
        if observed.separable:
            return observed.power / self.scale(models), 1
        return (models * observed.slopes(models)[0]).sum(0, keepdims=True), observed.n_channels


@pytree
class StudentT(NonGaussian):
    """Student's t with ν = `nu` degrees of freedom, and σ ** `domain` = WH. A point costs

        (1 + ν/2) log(1 + 2|y|²/(νσ²)) + log σ².

    With a model of covariances, it is the multivariate t, and `domain` must be 2.

    Example:
        >>> model = jaxbss.source.NMF(likelihood=jaxbss.source.StudentT(nu=100))
    """

    name = "Student's t"
    nu: Any = 1000.0
    domain: Any = 2.0

    @property
    def exponent(self) -> Array:
        return jnp.divide(self.domain, self.domain + 2)

    def cost(self, q: Array, size: int) -> Array:
        return jnp.log1p(2 * q / self.nu) * (size + self.nu / 2)

    def slope(self, q: Array, size: int) -> Array:
        return (self.nu + 2 * size) / (self.nu + 2 * q)


@pytree
class GeneralisedGaussian(NonGaussian):
    """The generalised Gaussian of shape β = `beta`, with σ ** `domain` = WH. A point costs

        (|y|/σ)^β + log σ².

    β is at most 2, or with `Demixing("ip")` the sub-Gaussian 4, which cannot be traced. With a
    model of covariances, `domain` must be 2.

    Example:
        >>> likelihood = jaxbss.source.GeneralisedGaussian(beta=1.0, domain=1.0)
    """

    name = "generalised Gaussian"
    beta: Any = 1.99
    domain: Any = 0.5

    @property
    def exponent(self) -> Array:
        return jnp.divide(self.domain, self.domain + self.beta)

    def cost(self, q: Array, size: int) -> Array:
        return raised(q + tiny(q), self.beta / 2)

    def slope(self, q: Array, size: int) -> Array:
        return raised(q + tiny(q), self.beta / 2 - 1) * self.beta / 2


@pytree
class SubGaussian(GeneralisedGaussian):
    """β = 4. No variance majorises it, so the quartic demixing step gets σ² itself."""

    def weight(self, q: Array, size: int) -> Array:
        return jnp.ones_like(q)


Likelihood = Gaussian | StudentT | GeneralisedGaussian
