"""The low-rank source model R = WH, with or without the minimum-volume prior."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.kernels.iteration import iterate
from jaxbss.kernels.numerics import einsum, pad_last, ratio, tiny
from jaxbss.kernels.planes import Planes, each, stack
from jaxbss.kernels.pytree import Label, pytree, static
from jaxbss.kernels.random import uniform_rows
from jaxbss.observation import Observation, Support
from jaxbss.source.likelihoods import Gaussian, Likelihood
from jaxbss.source.minvol import MinimumVolume, Units
from jaxbss.source.model import SourceModel
from jaxbss.source.snpa import snpa

# With too few microphones the spectra must do more of the work, so they get more detail.
BASES, UNDERDETERMINED_BASES = 10, 64
FIT_STEPS, UNDERDETERMINED_FIT_STEPS = 12, 25  # to fit sources that are already apart
SNPA_LIFT = 0.1  # share of the random start that is added, since zeros would never move


class NMFState(NamedTuple):
    basis: Float[Array, "sources bases bins"]  # Wᵀ: the long axis goes last, for speed
    activation: Float[Array, "sources bases frames"]  # zero in silent frames
    unit_weight: Units | None = None  # the prior's γ at `gamma=1`
    likelihood: Label | None = None  # which sets the domain of WH
    share: Float[Array, "sources bases"] | None = None  # where all sources have one pool of bases


@pytree
class NMF(SourceModel):
    partitioned = False
    likelihood: Likelihood = Gaussian()
    prior: MinimumVolume | None = None
    n_basis: int | None = static(default=None)
    start: str = static(default="random")

    def init(self, observed: Observation, key: PRNGKeyArray) -> NMFState:
        return self._weighed(self._first_factors(observed, key), observed)

    def resume(self, previous: Any, observed: Observation, key: PRNGKeyArray) -> NMFState:
        state = self._first_factors(observed, key)
        shares_domain = self.likelihood.is_variance and isinstance(previous, NMFState)
        if shares_domain and previous.basis.shape == state.basis.shape:
            state = previous._replace(likelihood=state.likelihood)
        else:
            plain = dataclasses.replace(self, prior=None)
            steps = UNDERDETERMINED_FIT_STEPS if _underdetermined(observed) else FIT_STEPS
            state, _ = iterate(lambda state: plain.update(state, observed), state, steps)
        scale = state.activation.max(-1, keepdims=True) + tiny(state.activation)
        state = state._replace(basis=state.basis * scale, activation=state.activation / scale)
        state = self._weighed(state, observed)
        if self.prior is None or state.unit_weight is None:
            return state
        return state._replace(unit_weight=self.prior.settled(state.unit_weight))

    def hand_over(self, state: NMFState) -> NMFState | None:
        """Any other domain may be traced, so nothing can tell whether the next model shares it."""
        return state if self.likelihood.is_variance else None

    def mismatch(self, state: Any, observed: Observation) -> str | None:
        reason = self._foreign(state, len(observed.power))
        if not reason and state.activation.shape[-1] != (n_frames := len(observed.support.frames)):
            return f"it is for {state.activation.shape[-1]} frames, not {n_frames}"
        return reason

    def with_frames(self, state: NMFState, extra: int) -> NMFState:
        return state._replace(activation=pad_last(state.activation, 0, extra))

    def factors(self, state: Any, gain: Float[Array, "sources 1 bins"]) -> tuple[Array, Array]:
        if reason := self._foreign(state, len(gain)):
            raise ValueError(f"the state is another method's, as {reason}: see init_from")
        return (state.basis * gain**self.likelihood.domain).swapaxes(1, 2), state.activation

    def update(self, state: NMFState, observed: Observation) -> NMFState:
        return self._update_activation(self._update_basis(state, observed), observed)

    def variances(self, state: NMFState, observed: Observation) -> Planes:
        return self.likelihood.variances(self._models(state, observed.support), observed)

    def penalty(self, state: NMFState, observed: Observation) -> Float[Array, ""]:
        penalty = self.likelihood.penalty(self._models(state, observed.support), observed)
        if self.prior is not None and state.unit_weight is not None:
            penalty += self.prior.penalty(state.basis, state.unit_weight, observed.support)
        return jnp.asarray(penalty, state.basis.dtype)

    def _foreign(self, state: Any, n_sources: int) -> str | None:
        """Why steps from this state would override an option."""
        if not isinstance(state, NMFState):
            return "it has no NMF factors"
        if state.share is not None:
            return "its sources share their bases"
        if state.likelihood and state.likelihood.value != self.likelihood.name:
            return f"its factors are those of the {state.likelihood.value} likelihood"
        if state.basis.shape[:2] != (n_sources, self.n_basis or state.basis.shape[1]):
            return "it has {} × {} bases".format(*state.basis.shape)
        if self.prior is not None and state.unit_weight is None:
            return "it has no weight for the prior"
        return None

    def _update_basis(self, state: NMFState, observed: Observation) -> NMFState:
        a, b = self._projected_slopes("kt,ft->kf", state.activation, state, observed)
        if self.prior is None or state.unit_weight is None:
            factor = self.likelihood.step(ratio(a, b))
        else:
            factor = self.prior.step(state.basis, state.unit_weight, a, b, observed.support)
            state = state._replace(unit_weight=self.prior.cooled(state.unit_weight))
        return state._replace(basis=jnp.maximum(state.basis * factor, tiny(factor)))

    def _update_activation(self, state: NMFState, observed: Observation) -> NMFState:
        support = observed.support
        counted = state.basis * support.bins[None, None]
        a, b = self._projected_slopes("kf,ft->kt", counted, state, observed)
        activation = jnp.maximum(state.activation * self.likelihood.step(ratio(a, b)), tiny(a))
        if self.prior is not None:
            activation = self.prior.bound(activation)
        return state._replace(activation=activation * support.frames[None, None])

    def _projected_slopes(
        self, subscripts: str, factors: Array, state: NMFState, observed: Observation
    ) -> list[Array]:
        """The objective's two slopes, each multiplied into the other factor."""
        return [
            stack(each(partial(einsum, subscripts), factors, slope))
            for slope in self.likelihood.slopes(self._models(state, observed.support), observed)
        ]

    def _models(self, state: NMFState, support: Support) -> Planes:
        """WH plus a floor; 1 in silent frames, where it only has to be harmless."""
        floor = jnp.where(support.frames > 0, self.likelihood.floor(state.basis), 1)[None]
        return each(lambda w, h: einsum("kf,kt->ft", w, h) + floor, state.basis, state.activation)

    def _first_factors(self, observed: Observation, key: PRNGKeyArray) -> NMFState:
        n_sources, support = len(observed.power), observed.support
        n_basis = self.n_basis or (UNDERDETERMINED_BASES if _underdetermined(observed) else BASES)
        n_bins, dtype = len(support.bins), support.bins.dtype
        draws = uniform_rows(key, (n_bins + len(support.frames), n_sources, n_basis), dtype)
        basis, activation = jnp.split(jnp.moveaxis(draws, 0, -1), [n_bins], -1)
        if self.start == "snpa":
            basis, activation = self._lifted_snpa(basis, activation, observed)
        label = Label(self.likelihood.name)
        return NMFState(basis, activation * support.frames[None, None], likelihood=label)

    def _lifted_snpa(
        self, random_basis: Array, random_activation: Array, observed: Observation
    ) -> tuple[Array, Array]:
        n_basis, frames = random_basis.shape[1], observed.support.frames
        power = stack(observed.power) + tiny(frames)
        scale = power.max((1, 2), keepdims=True)
        exponent = self.likelihood.domain / 2
        data = (power / scale) ** exponent * frames[None, None]
        basis, activation = jax.vmap(lambda plane: snpa(plane, n_basis))(data)
        basis += SNPA_LIFT * random_basis * data.sum(-1)[:, None] / frames.sum()
        activation = (1 - SNPA_LIFT) * activation + SNPA_LIFT * random_activation
        return jnp.maximum(basis * scale**exponent, tiny(basis)), activation

    def _weighed(self, state: NMFState, observed: Observation) -> NMFState:
        if self.prior is None:
            return state._replace(unit_weight=None)
        models = self._models(state, observed.support)
        return state._replace(unit_weight=self.prior.unit_weight(state.basis, models, observed))


def _underdetermined(observed: Observation) -> bool:
    return len(observed.power) > observed.n_channels
