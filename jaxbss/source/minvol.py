"""The minimum-volume prior: γ log det(WᵀW + ηI), with 0 ≤ H ≤ 1."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.linalg.cubic import positive_root
from jaxbss.linalg.numerics import einsum, epsilon, loading, tiny
from jaxbss.linalg.planes import Planes, each, stack
from jaxbss.linalg.pytree import pytree
from jaxbss.observation import Observation, Support

Basis = Float[Array, "sources bases bins"]
Gram = Float[Array, "sources bases bases"]
Weight = Float[Array, " sources"]


@pytree
class MinimumVolume:
    gamma: ArrayLike
    eta: ArrayLike

    def unit_weight(self, basis: Basis, models: Planes, observed: Observation) -> Weight:
        """Each source's γ per unit of `gamma`: the first state's misfit over its log-volume."""
        misfits = each(lambda power, model: power / model + tiny(power), observed.power, models)
        misfit = stack(each(lambda q: observed.support.sum(q - jnp.log(q) - 1), misfits))
        return misfit / jnp.maximum(1, abs(self._log_volume(basis, observed.support)))

    def penalty(self, basis: Basis, unit: Weight, support: Support) -> Float[Array, ""]:
        return (unit * self.gamma * self._log_volume(basis, support)).sum()

    def step(self, basis: Basis, unit: Weight, a: Basis, b: Basis, support: Support) -> Basis:
        """The factor on W that minimises the majoriser; `a` and `b` are aHᵀ and bHᵀ."""
        counted = basis * support.bins[None, None]
        weighted = 2 * self.gamma * unit[:, None, None] * _inverse(self._gram(counted))[0]
        cubic = einsum("njk,nkf->njf", abs(weighted), counted)
        pull = einsum("njk,nkf->njf", jnp.maximum(-weighted, 0), counted)
        return positive_root(cubic, b + tiny(b) - 2 * pull, a + tiny(a))

    def bound(self, activation: Array) -> Float[Array, "sources bases frames"]:
        """Without H ≤ 1, scale could move from W into H and undo the prior at no cost."""
        return jnp.where(jnp.asarray(self.gamma) > 0, jnp.minimum(activation, 1), activation)

    def _log_volume(self, basis: Basis, support: Support) -> Weight:
        return _inverse(self._gram(basis * support.bins[None, None]))[1]

    def _gram(self, basis: Basis) -> Gram:
        gram = einsum("njf,nkf->njk", basis, basis)
        identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
        # The prior drives bases together, and η alone can be below the rounding of their products.
        return gram + identity * (self.eta + loading(gram) * gram)


def _inverse(gram: Gram) -> tuple[Gram, Weight]:
    """The inverse and the log-determinant, by Gauss-Jordan elimination.

    `hermitian.inverse` is laid out for many small complex matrices, and takes four times as long.
    """
    index = jnp.arange(gram.shape[-1], dtype=jnp.int32)

    def sweep(table: Gram, k: Array) -> tuple[Gram, Weight]:
        pivot = jnp.maximum(table[:, k, k], epsilon(gram) * gram[:, k, k])
        at_k = (index == k)[None]
        row = jnp.where(at_k, -1, table[:, k])
        kept = jnp.where(at_k[:, :, None] | at_k[:, None], 0, table)
        return kept - row[:, :, None] * row[:, None] / pivot[:, None, None], pivot

    table, pivots = jax.lax.scan(sweep, gram, index)
    return -table, jnp.log(pivots).sum(0)
