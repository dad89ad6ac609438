"""The minimum-volume prior: γ log det(WᵀW + ηI), with 0 ≤ H ≤ 1."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.linalg import hermitian, small
from jaxbss.linalg.cubic import positive_root
from jaxbss.linalg.numerics import einsum, loading, tiny
from jaxbss.linalg.planes import Planes, each, stack
from jaxbss.linalg.pytree import pytree
from jaxbss.observation import Observation, Support

Basis = Float[Array, "sources bases bins"]
Weight = Float[Array, " sources"]


@pytree
class MinimumVolume:
    gamma: ArrayLike
    eta: ArrayLike

    def unit_weight(self, basis: Basis, models: Planes, observed: Observation) -> Weight:
        """Each source's γ per unit of `gamma`: the first state's misfit over its log-volume."""
        misfits = each(lambda power, model: power / model + tiny(power), observed.power, models)
        misfit = stack(each(lambda q: observed.support.sum(q - jnp.log(q) - 1), misfits))
        return misfit / jnp.maximum(1, abs(self._gram(basis, observed.support)[1]))

    def penalty(self, basis: Basis, unit: Weight, support: Support) -> Float[Array, ""]:
        return (unit * self.gamma * self._gram(basis, support)[1]).sum()

    def step(self, basis: Basis, unit: Weight, a: Basis, b: Basis, support: Support) -> Basis:
        """The factor on W that minimises the majoriser; `a` and `b` are aHᵀ and bHᵀ."""
        inverse, _ = self._gram(basis, support)
        weighted = 2 * self.gamma * unit[:, None, None] * support.bins[None, None] * basis
        cubic = einsum("jkn,njf->nkf", abs(inverse), weighted)
        pull = einsum("jkn,njf->nkf", jnp.maximum(-inverse, 0), weighted)
        return positive_root(cubic, b + tiny(b) - 2 * pull, a + tiny(a))

    def bound(self, activation: Array) -> Float[Array, "sources bases frames"]:
        """Without H ≤ 1, scale could move from W into H and undo the prior at no cost."""
        return jnp.where(jnp.asarray(self.gamma) > 0, jnp.minimum(activation, 1), activation)

    def _gram(self, basis: Basis, support: Support) -> tuple[Array, Array]:
        """(WᵀW + ηI)⁻¹, as (bases, bases, sources), and log det(WᵀW + ηI)."""
        gram = einsum("njf,nkf->jkn", basis * support.bins[None, None], basis)
        # The prior drives bases together, and η alone can be below the rounding of their products.
        return hermitian.inverse(gram + small.identity(gram) * (self.eta + loading(gram) * gram))
