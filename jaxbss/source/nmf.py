"""The low-rank source model: each source's variance is λ = WH.    (5)"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.catalogue import check_fields
from jaxbss.kernels import passes
from jaxbss.kernels.numerics import einsum, into_simplex, pad_last, tiny, uniform_rows
from jaxbss.kernels.passes import Planes
from jaxbss.kernels.pytree import Label, iterate, pytree, static
from jaxbss.observation import Observation
from jaxbss.source.likelihoods import Gaussian, Likelihood
from jaxbss.source.model import SourceModel
from jaxbss.source.priors import Activation, Basis, Factors, Flat, MinimumVolume, Prior, Slopes

# With too few microphones the spectra must do more of the work, so they get more detail.
BASES, UNDERDETERMINED_BASES = 10, 64
FIT_STEPS, UNDERDETERMINED_FIT_STEPS = 12, 25  # to fit sources that are already apart
PROJECTION_STEPS = 30
SNPA_LIFT = 0.1  # share of the random start that is added, since zeros would never move

Gain = Float[Array, "sources 1 bins"]  # the amplitude at a microphone of a source of variance 1


class NMFState(NamedTuple):
    basis: Float[Array, "sources bases bins"]  # Wᵀ
    activation: Activation  # zero in silent frames
    unit_weight: Any = None  # the prior's state
    likelihood: Label | None = None  # which sets the domain of WH
    share: Float[Array, "sources bases"] | None = None  # where all sources have one pool of bases

    @property
    def W(self) -> Basis:
        return self.basis.mT


@pytree
class NMF(SourceModel):
    """Nonnegative matrix factorisation: each source's variance is WH, as in ILRMA and MNMF.

    Attributes:
        n_basis: the columns of each W: 10 by default, or 64 with more sources than channels.
        likelihood: `Gaussian()`, `StudentT()` or `GeneralisedGaussian()`.
        prior: `MinimumVolume()`, a `Prior` of your own, or None.
        start: "random", or "snpa" to pick the bases from the frames.

    Example:
        >>> source = jaxbss.source
        >>> model = source.NMF(10, likelihood=source.StudentT(100), prior=source.MinimumVolume())
    """

    partitioned = False
    n_basis: int | None = static(default=None)
    likelihood: Likelihood = Gaussian()
    prior: Prior | None = None
    start: str = "random"

    def __post_init__(self) -> None:
        check_fields(self, start="nmf_start")
        if not isinstance(self.likelihood, Likelihood) or not isinstance(self.prior, Prior | None):
            raise ValueError(
                "NMF takes a likelihood such as source.StudentT() and a prior such as "
                f"source.MinimumVolume(), but got {self.likelihood!r} and {self.prior!r}"
            )

    def update(self, state: NMFState, observed: Observation) -> NMFState:
        """W and then H take a step, each on fresh slopes. Without a prior the steps are

        W ← W · √(aHᵀ / bHᵀ),    H ← H · √(Wᵀa / Wᵀb).    (13), (14), (44), (45)
        """
        prior, support = self.prior or Flat(), observed.support

        slopes = self._in_basis(state, *self._slopes(state, observed))
        W = prior.update_basis(_factors(state, observed), self._scaled(*slopes, observed))
        state = state._replace(basis=_positive(W, like=state.W).mT)

        counted = state.W * support.bins[None, :, None]
        slopes = self._in_activation(state, counted, *self._slopes(state, observed))
        H = prior.update_activation(_factors(state, observed), self._scaled(*slopes, observed))
        H = _positive(H, like=state.activation) * support.frames[None, None]
        state = state._replace(activation=H)
        return state._replace(unit_weight=prior.update(_factors(state, observed)))

    def variances(self, state: NMFState, observed: Observation) -> Planes:
        return self.likelihood.variances(self._models(state, observed), observed)

    def penalty(self, state: NMFState, observed: Observation) -> Float[Array, ""]:
        excess = self.likelihood.penalty(self._models(state, observed), observed)
        return jnp.add(excess, (self.prior or Flat()).penalty(_factors(state, observed)))

    def _models(self, state: NMFState, observed: Observation) -> Planes:
        """WH plus a floor; 1 in silent frames, where it only has to be harmless."""
        floor = jnp.where(observed.support.frames > 0, self.likelihood.floor(state.basis), 1)
        return passes.low_rank(state.W, state.activation, floor)

    def _slopes(self, state: NMFState, observed: Observation) -> tuple[Planes, Planes]:
        return self.likelihood.slopes(self._models(state, observed), observed)

    def _in_basis(self, state: NMFState, a: Planes, b: Planes) -> tuple[Basis, Basis]:
        return passes.times_activation(a, b, state.activation)

    def _in_activation(self, state: Any, W: Basis, a: Planes, b: Planes) -> tuple[Array, Array]:
        return passes.basis_times(W, a, b)

    def _scaled(self, a: Array, b: Array, observed: Observation) -> Slopes:
        """Covariances are known to descend with the Gaussian's exponent, and with no larger one."""
        scale = 2 / self.likelihood.domain
        return Slopes(a * scale, b * scale, self.likelihood.exponent if observed.separable else 0.5)

    def init(self, observed: Observation, key: PRNGKeyArray) -> NMFState:
        return self._with_prior(self._first_factors(observed, key), observed, "init")

    def resume(self, previous: Any, observed: Observation, key: PRNGKeyArray) -> NMFState:
        state = self._first_factors(observed, key)
        shares_domain = isinstance(self.likelihood, Gaussian) and isinstance(previous, NMFState)
        if shares_domain and previous.basis.shape == state.basis.shape:
            state = previous._replace(likelihood=state.likelihood)
        else:
            plain = dataclasses.replace(self, prior=None)
            steps = UNDERDETERMINED_FIT_STEPS if _underdetermined(observed) else FIT_STEPS
            state, _ = iterate(lambda state: plain.update(state, observed), state, steps)
        scale = state.activation.max(-1, keepdims=True) + tiny(state.activation)
        return self._with_prior(_rescaled(state, scale), observed, "resume")

    def from_factors(
        self, W: Any, H: Any, gain: Gain, observed: Observation, key: Array
    ) -> NMFState:
        """The first state, with either factor or both as `factors` gives them."""
        if self.partitioned:
            raise ValueError("a pool of bases cannot start from each source's factors: use NMF")
        n_sources, n_bins, n_frames = observed.power.shape
        size = self.n_basis or (W.shape[2] if H is None else H.shape[1])
        for name, given, axes, shape in (
            ("basis", W, "bins, bases", (n_sources, n_bins, size)),
            ("activation", H, "bases, frames", (n_sources, size, n_frames)),
        ):
            if given is not None and given.shape != shape:
                raise ValueError(f"{name} must be (sources, {axes}) = {shape}, not {given.shape}")
        state = dataclasses.replace(self, n_basis=size)._first_factors(observed, key)
        if W is not None:
            basis = W.mT.astype(gain.dtype) / gain**self.likelihood.domain
            state = state._replace(basis=jnp.maximum(basis, tiny(gain)))
        if H is not None:
            H = jnp.maximum(H.astype(gain.dtype), tiny(gain)) * observed.support.frames[None, None]
            top = H.max(-1, keepdims=True)
            scale = top / (self.prior or Flat()).bound(top)
            state = _rescaled(state._replace(activation=H), scale)
        return self._with_prior(state, observed, "init")

    def factors(self, state: Any, gain: Gain) -> tuple[Basis, Activation]:
        if reason := self._foreign(state, len(gain) if len(gain) > 1 else None):
            raise ValueError(f"the state is another method's, as {reason}: see init_from")
        return (state.basis * gain**self.likelihood.domain).mT, state.activation

    def hand_over(self, state: NMFState) -> NMFState | None:
        """Any other domain may be traced, so nothing can tell whether the next model shares it."""
        return state if isinstance(self.likelihood, Gaussian) else None

    def mismatch(self, state: Any, observed: Observation) -> str | None:
        reason = self._foreign(state, len(observed.power))
        if not reason and state.activation.shape[-1] != (n_frames := len(observed.support.frames)):
            return f"it is for {state.activation.shape[-1]} frames, not {n_frames}"
        return reason

    def with_frames(self, state: NMFState, extra: int) -> NMFState | None:
        padded = state._replace(activation=pad_last(state.activation, 0, extra))
        return padded if self._ignores_silence else None

    @property
    def _ignores_silence(self) -> bool:  # type: ignore[override]
        return self.prior is None or type(self.prior) is MinimumVolume

    def _foreign(self, state: Any, n_sources: int | None) -> str | None:
        """Why steps from this state would override an option."""
        if not isinstance(state, NMFState):
            return "it has no NMF factors"
        if state.share is not None:
            return "its sources share their bases"
        if state.likelihood and state.likelihood.value != self.likelihood.name:
            return f"its factors are those of the {state.likelihood.value} likelihood"
        count, size = state.basis.shape[:2]
        if (count, size) != (n_sources or count, self.n_basis or size):
            return f"it has {count} × {size} bases"
        if isinstance(self.prior, MinimumVolume) and state.unit_weight is None:
            return "it has no weight for the prior"
        return None

    def _first_factors(self, observed: Observation, key: PRNGKeyArray) -> NMFState:
        n_sources, (bins, frames) = len(observed.power), observed.support
        n_basis = self.n_basis or (UNDERDETERMINED_BASES if _underdetermined(observed) else BASES)
        draws = uniform_rows(key, (len(bins) + len(frames), n_sources, n_basis), bins.dtype)
        basis, activation = jnp.split(jnp.moveaxis(draws, 0, -1), [len(bins)], -1)
        if self.start == "snpa":
            power, exponent = observed.power + tiny(frames), self.likelihood.domain / 2
            scale = power.max((1, 2), keepdims=True)
            data = (power / scale) ** exponent * frames[None, None]
            picked, fitted = jax.vmap(lambda plane: snpa(plane, n_basis))(data)
            basis = picked + SNPA_LIFT * basis * data.sum(-1)[:, None] / frames.sum()
            basis = jnp.maximum(basis * scale**exponent, tiny(basis))
            activation = (1 - SNPA_LIFT) * fitted + SNPA_LIFT * activation
        label = Label(self.likelihood.name)
        return NMFState(basis, activation * frames[None, None], likelihood=label)

    def _with_prior(self, state: NMFState, observed: Observation, start: str) -> NMFState:
        misfit = observed.power / self.likelihood.scale(self._models(state, observed))
        factors = _factors(state, observed)._replace(state=None)
        return state._replace(unit_weight=getattr(self.prior or Flat(), start)(factors, misfit))


def _factors(state: NMFState, observed: Observation) -> Factors:
    H = jnp.maximum(state.activation, tiny(state.activation))
    return Factors(state.W, H, observed.support, state.unit_weight)


def _positive(factor: Array, like: Array) -> Array:
    """A multiplicative step would never leave zero."""
    if factor.shape != like.shape:
        raise ValueError(f"a prior's step must keep the shape {like.shape}, not {factor.shape}")
    return jnp.maximum(factor, tiny(factor))


def _rescaled(state: NMFState, scale: Float[Array, "sources bases 1"]) -> NMFState:
    """The same product, with this much moved from H into W."""
    return state._replace(basis=state.basis * scale, activation=state.activation / scale)


def _underdetermined(observed: Observation) -> bool:
    return len(observed.power) > observed.n_channels


def snpa(
    data: Float[Array, "bins frames"], n_basis: int
) -> tuple[Float[Array, "bases bins"], Float[Array, "bases frames"]]:
    """Successive nonnegative projection (Gillis 2014): a start whose bases are frames of the data.

    It picks, one by one, the frame that lies farthest from the hull of those picked so far.
    """
    energy = (data**2).sum(0)

    def pick(factors: tuple[Array, Array, Array], k: Array) -> tuple[tuple, None]:
        basis, activation, distance = factors
        basis = basis.at[k].set(data[:, jax.lax.argmax(distance, 0, jnp.int32)])
        gram, cross = einsum("jf,kf->jk", basis, basis), einsum("kf,ft->kt", basis, data)
        activation = _projected(gram, cross, activation)
        fitted = einsum("jk,kt->jt", gram, activation)
        distance = energy + (activation * (fitted - 2 * cross)).sum(0)
        return (basis, activation, distance), None

    basis, activation = (jnp.zeros((n_basis, size), data.dtype) for size in data.shape)
    order = jnp.arange(n_basis, dtype=jnp.int32)
    (basis, activation, _), _ = jax.lax.scan(pick, (basis, activation, energy), order)
    return basis, activation


def _projected(gram: Array, cross: Array, start: Array) -> Float[Array, "bases frames"]:
    """Least squares with h ≥ 0 and Σh ≤ 1, by accelerated projected gradient."""
    rate = 1 / (gram.sum(1).max() + tiny(gram))

    def descend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        current, previous, count = state
        ahead = current + count / (count + 3) * (current - previous)
        moved = ahead - rate * (einsum("jk,kt->jt", gram, ahead) - cross)
        return into_simplex(moved), current, count + 1

    return iterate(descend, (start, start, jnp.zeros((), start.dtype)), PROJECTION_STEPS)[0][0]
