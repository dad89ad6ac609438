"""One pool of bases for all sources."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxbss.kernels.numerics import tiny, uniform_rows
from jaxbss.kernels.passes import Planes, basis_times
from jaxbss.kernels.programs import compiled
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation
from jaxbss.source.nmf import BASES, NMF, Gain, NMFState
from jaxbss.source.priors import Activation, Basis, Flat


@pytree
class PartitionedNMF(NMF):
    """As `NMF`, but each source takes what it needs from one pool: λₙ = W diag(zₙ) H.

    `n_basis` is the pool's size, by default 10 for each source. A prior sees the pool as the
    factors of one source. Kitamura et al., "Determined blind source separation unifying independent
    vector analysis and nonnegative matrix factorization", IEEE/ACM TASLP, 2016.

    Example:
        >>> model = jaxbss.source.PartitionedNMF(20)
    """

    partitioned = True

    def update(self, state: Any, observed: Observation) -> NMFState:
        """z takes a step like those of W and H, and before them."""
        counted = _apart(state).W * observed.support.bins[None, :, None]
        slopes = basis_times(counted, *self._slopes(state, observed))
        a, b = ((slope * state.activation).sum(-1) for slope in slopes)
        share = jnp.maximum(state.share * self._scaled(a, b, observed).best(), tiny(a))
        # Like H, z could otherwise take the scale that the prior squeezes out of W.
        return super().update(state._replace(share=(self.prior or Flat()).bound(share)), observed)

    def factors(self, state: Any, gain: Gain) -> tuple[Basis, Activation]:
        basis, activation = super().factors(state, gain)
        return basis * state.share[:, None], _repeated(activation, len(state.share))

    def _models(self, state: Any, observed: Observation) -> Planes:
        return super()._models(_apart(state), observed)

    def _in_basis(self, state: Any, a: Planes, b: Planes) -> tuple[Basis, Basis]:
        return _pooled(*super()._in_basis(_apart(state), a, b))

    def _in_activation(self, state: Any, W: Basis, a: Planes, b: Planes) -> tuple[Array, Array]:
        return _pooled(*basis_times(W * state.share[:, None], a, b))

    def _foreign(self, state: Any, n_sources: int | None) -> str | None:
        if getattr(state, "share", None) is None or n_sources not in (None, len(state.share)):
            return f"it has no pool of bases for {n_sources} sources"
        return super()._foreign(state._replace(share=None), 1)

    def _first_factors(self, observed: Observation, key: PRNGKeyArray) -> NMFState:
        n_sources = len(observed.power)
        n_basis = self.n_basis or BASES * n_sources
        pool = NMF(n_basis, self.likelihood, start=self.start)
        state = pool.init(observed.with_power(observed.power.mean(0, keepdims=True)), key)
        other_key = jax.random.fold_in(key, jnp.uint32(2**32 - 1))
        share = uniform_rows(other_key, (n_sources, n_basis), state.basis.dtype)
        return state._replace(share=share / share.sum(0, keepdims=True))

    def _with_prior(self, state: Any, observed: Observation, start: str) -> NMFState:
        """The shares start at no more than 1."""
        top = state.share.max(0, keepdims=True)
        state = state._replace(basis=state.basis * top[..., None], share=state.share / top)
        return super()._with_prior(state, observed, start)


def _apart(state: Any) -> NMFState:
    """Each source's own factors: W and diag(zₙ) H."""
    basis = jnp.broadcast_to(state.basis, (len(state.share), *state.basis.shape[1:]))
    return NMFState(basis, state.activation * state.share[..., None])


def _pooled(a: Array, b: Array) -> tuple[Array, Array]:
    return a.sum(0, keepdims=True), b.sum(0, keepdims=True)


@compiled("count")
def _repeated(activation: Array, count: int) -> Activation:
    return jnp.repeat(activation, count, 0)
