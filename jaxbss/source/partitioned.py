"""One pool of bases for all sources: Rₙ = W diag(zₙ) H (Kitamura et al. 2016)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.kernels.numerics import einsum, ratio, tiny
from jaxbss.kernels.planes import Planes, each, stack
from jaxbss.kernels.programs import compiled
from jaxbss.kernels.pytree import pytree
from jaxbss.kernels.random import uniform_rows
from jaxbss.observation import Observation, Support
from jaxbss.source.nmf import BASES, NMF, NMFState


@compiled("count")
def _repeated(activation: Float[Array, "1 bases frames"], count: int) -> Array:
    return jnp.repeat(activation, count, 0)


@pytree
class PartitionedNMF(NMF):
    """Its state has the factors of one source, and each source's `share` of each basis."""

    partitioned = True

    def update(self, state: NMFState, observed: Observation) -> NMFState:
        return super().update(self._update_share(state, observed), observed)

    def factors(self, state: Any, gain: Float[Array, "sources 1 bins"]) -> tuple[Array, Array]:
        basis, activation = super().factors(state, gain)
        activation = _repeated(activation, len(gain))
        return basis * state.share[:, None], activation

    def _foreign(self, state: Any, n_sources: int) -> str | None:
        if getattr(state, "share", None) is None or len(state.share) != n_sources:
            return f"it has no pool of bases for {n_sources} sources"
        return super()._foreign(state._replace(share=None), 1)

    def _update_share(self, state: Any, observed: Observation) -> NMFState:
        counted = state.basis[0] * observed.support.bins[None]
        a, b = (
            (stack(each(partial(einsum, "kf,ft->kt", counted), slope)) * state.activation).sum(-1)
            for slope in self.likelihood.slopes(self._models(state, observed.support), observed)
        )
        share = jnp.maximum(state.share * self.likelihood.step(ratio(a, b)), tiny(a))
        # Like H, z could otherwise take the scale that the prior squeezes out of W.
        return state._replace(share=share if self.prior is None else self.prior.bound(share))

    def _projected_slopes(
        self, subscripts: str, factors: Array, state: Any, observed: Observation
    ) -> list[Array]:
        shared = factors * state.share[..., None]
        slopes = super()._projected_slopes(subscripts, shared, state, observed)
        return [slope.sum(0, keepdims=True) for slope in slopes]

    def _models(self, state: Any, support: Support) -> Planes:
        basis = jnp.broadcast_to(state.basis, (len(state.share), *state.basis.shape[1:]))
        apart = NMFState(basis, state.activation * state.share[..., None])
        return super()._models(apart, support)

    def _first_factors(self, observed: Observation, key: PRNGKeyArray) -> NMFState:
        n_sources = len(observed.power)
        n_basis = self.n_basis or BASES * n_sources
        pool = NMF(self.likelihood, None, n_basis, self.start)
        state = pool.init(observed._replace(power=[stack(observed.power).mean(0)]), key)
        other_key = jax.random.fold_in(key, jnp.uint32(2**32 - 1))
        share = uniform_rows(other_key, (n_sources, n_basis), state.basis.dtype)
        return state._replace(share=share / share.sum(0, keepdims=True))

    def _weighed(self, state: Any, observed: Observation) -> NMFState:
        """Shares go up to 1, and the pool's one penalty has the weight of all sources."""
        top = state.share.max(0, keepdims=True)
        state = state._replace(basis=state.basis * top[..., None], share=state.share / top)
        copies = jnp.broadcast_to(state.basis, (len(state.share), *state.basis.shape[1:]))
        weight = super()._weighed(state._replace(basis=copies), observed).unit_weight
        return state._replace(unit_weight=None if weight is None else weight.sum(0, keepdims=True))
