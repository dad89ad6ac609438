"""The minimum-volume prior: γ log det(WᵀW + ηI), with 0 ≤ H ≤ 1."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.kernels.cubic import positive_root
from jaxbss.kernels.numerics import einsum, epsilon, loading, tiny, total
from jaxbss.kernels.planes import Planes, each, stack
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation, Support

Basis = Float[Array, "sources bases bins"]
Gram = Float[Array, "sources bases bases"]
Weight = Float[Array, " sources"]
# Each source's γ at `gamma=1`: the paper's, then what annealing has in its place, as a lasting and
# a fading part. Stored states may have the paper's alone, as a vector, and go on with it. Fields
# of their own would have changed the list of leaves.
Units = Float[Array, "sources 3"] | Weight

FIRST_WEIGHT = 1.5  # for each point of the spectrogram: about 13 times the paper's at 10 bases
COOLING = 0.93  # what an iteration leaves of it


@pytree
class MinimumVolume:
    """`anneal` blends the paper's fixed γ, at 0, with one that starts high and fades, at 1.

    That holds WH near rank 1 while the sources come apart, so that all bins follow one envelope
    and take one order. It then admits the other bases gradually.
    """

    gamma: ArrayLike
    eta: ArrayLike
    anneal: ArrayLike = 0.0

    def unit_weight(self, basis: Basis, models: Planes, observed: Observation) -> Units:
        """The paper's weight is the first state's misfit over its log-volume."""
        support = observed.support
        misfits = each(lambda power, model: power / model + tiny(power), observed.power, models)
        misfit = stack(each(lambda q: support.sum(q - jnp.log(q) - 1), misfits))
        fixed = misfit / jnp.maximum(1, abs(self._log_volume(basis, support)))
        fading = jnp.full_like(fixed, FIRST_WEIGHT * support.bins.sum() * support.frames.sum())
        return jnp.stack([fixed, jnp.zeros_like(fixed), fading], -1)

    def settled(self, unit: Units) -> Units:
        """Sources that are apart have their bins in order, and keep the paper's weight."""
        return unit.at[:, 1].set(unit[:, 0]).at[:, 2].set(0)

    def cooled(self, unit: Units) -> Units:
        return unit if unit.ndim == 1 else unit * jnp.array([[1, 1, COOLING]], unit.dtype)

    def penalty(self, basis: Basis, unit: Units, support: Support) -> Float[Array, ""]:
        """The fading part weighs the excess over the least volume, so fading lowers it too."""
        lasting, fading = self._weights(unit)
        volume, least = self._log_volume(basis, support), basis.shape[1] * jnp.log(self.eta)
        return (lasting * volume + fading * (volume - least)).sum()

    def step(self, basis: Basis, unit: Units, a: Basis, b: Basis, support: Support) -> Basis:
        """The factor on W that minimises the majoriser; `a` and `b` are aHᵀ and bHᵀ."""
        counted = basis * support.bins[None, None]
        weighted = 2 * total(self._weights(unit))[:, None, None] * _inverse(self._gram(counted))[0]
        cubic = einsum("njk,nkf->njf", abs(weighted), counted)
        pull = einsum("njk,nkf->njf", jnp.maximum(-weighted, 0), counted)
        return positive_root(cubic, b + tiny(b) - 2 * pull, a + tiny(a))

    def bound(self, activation: Array) -> Float[Array, "sources bases frames"]:
        """Without H ≤ 1, scale could move from W into H and undo the prior at no cost."""
        return jnp.where(jnp.asarray(self.gamma) > 0, jnp.minimum(activation, 1), activation)

    def _weights(self, unit: Units) -> tuple[Weight, Weight]:
        """The lasting and the fading part of γ."""
        paper, lasting, fading = (unit, unit, jnp.zeros_like(unit)) if unit.ndim == 1 else unit.T
        lasting = paper + self.anneal * (lasting - paper)
        gamma = jnp.asarray(self.gamma)
        return gamma * lasting, gamma * self.anneal * fading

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
