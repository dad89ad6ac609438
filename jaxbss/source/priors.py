"""Priors on an NMF's factors: what each provides, and the minimum-volume prior."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.catalogue import check_fields
from jaxbss.kernels.cubic import general_root, positive_root
from jaxbss.kernels.matrices import symmetric_inverse
from jaxbss.kernels.numerics import einsum, loading, raised, ratio, tiny
from jaxbss.kernels.passes import Planes
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Support

Basis = Float[Array, "sources bins bases"]
Activation = Float[Array, "sources bases frames"]
Weight = Float[Array, " sources"]
# Each source's γ at `gamma=1`: the paper's, then what annealing has in its place, as a lasting and
# a fading part. Fields of their own would change a stored state's list of leaves.
Units = Float[Array, "sources 3"]

# The shares of a step that are tried. The last, none of it, always holds.
STEP_SIZES = (1, 1 / 3, 1 / 10, 1 / 30, 1 / 100, 1 / 1000, 1 / 10_000, 0)
FIRST_WEIGHT = 1.5  # for each point of the spectrogram: about 13 times the paper's at 10 bases
COOLING = 0.93  # what an iteration leaves of it


class Factors(NamedTuple):
    """What a prior sees of an NMF, whose product WH models a mixture of unit mean power.

    Attributes:
        basis: W, (sources, bins, bases), above zero.
        activation: H, (sources, bases, frames), above zero. In silent frames it is next to zero.
        support: as in `Observation`.
        state: the prior's own, from its `init` or `update`.

    Example:
        >>> def total_activity(factors):
        ...     return factors.activation.sum()
    """

    basis: Basis
    activation: Activation
    support: Support
    state: Any = None


class Slopes(NamedTuple):
    """The likelihood's gradient b − a in one factor, for which each entry is multiplied by some r.

    The likelihood then rises by no more than Σ entry × (a (1/rˢ − 1)/s + b (r − 1)), where
    s = 1/exponent − 1. Without a prior, the best r is (a/b) ** exponent.

    Attributes:
        a: nonnegative, and of the factor's shape.
        b: likewise.
        exponent: 1/2 for the Gaussian likelihood.

    Example:
        >>> def with_l1(activation, slopes, weight):
        ...     return activation * (slopes.a / (slopes.b + weight)) ** slopes.exponent
    """

    a: Array
    b: Array
    exponent: Any

    def best(self) -> Array:
        """r = √(a/b) for the Gaussian likelihood.    (13), (14), (44), (45)"""
        return raised(ratio(self.a, self.b), self.exponent)


class Prior:
    """The base of an NMF's priors. Subclass it, and make the subclass a `pytree`.

    Only `penalty` is required. The default steps split its gradient by sign, add the parts to the
    slopes, and shorten the step until the objective falls. Override them for an exact step.
    Set `ignores_silence = True` if silent frames change nothing: `separate` may then pad a
    recording, so that lengths share their programs.

    Example:
        >>> @jaxbss.pytree
        ... class Small(jaxbss.source.Prior):
        ...     weight: float = 0.1
        ...
        ...     def penalty(self, factors):
        ...         return self.weight * (factors.basis.sum() + factors.activation.sum())
        >>> model = jaxbss.source.NMF(10, prior=Small())
    """

    ignores_silence: ClassVar[bool] = False

    def penalty(self, factors: Factors) -> Float[Array, ""]:
        """What the prior adds to the objective, for all sources together."""
        raise NotImplementedError(f"{type(self).__name__} must define penalty(factors)")

    def update_basis(self, factors: Factors, slopes: Slopes) -> Basis:
        """The next W."""
        return _descent(lambda W: self.penalty(factors._replace(basis=W)), factors.basis, slopes)

    def update_activation(self, factors: Factors, slopes: Slopes) -> Activation:
        """The next H."""
        return _descent(
            lambda H: self.penalty(factors._replace(activation=H)), factors.activation, slopes
        )

    def init(self, factors: Factors, misfit: Planes) -> Any:
        """The prior's first state, a pytree. `misfit` is each point's power over its variance."""
        return None

    def resume(self, factors: Factors, misfit: Planes) -> Any:
        """As `init`, where the sources are already apart."""
        return self.init(factors, misfit)

    def update(self, factors: Factors) -> Any:
        """Its state after an iteration's two steps."""
        return factors.state

    def bound(self, activation: Array) -> Array:
        # Holds H, and a pool's shares, to the values that the prior allows.
        return activation


@pytree
class Flat(Prior):
    """No prior."""

    ignores_silence = True

    def penalty(self, factors: Factors) -> Float[Array, ""]:
        return jnp.zeros((), factors.basis.dtype)

    def update_basis(self, factors: Factors, slopes: Slopes) -> Basis:
        return factors.basis * slopes.best()

    def update_activation(self, factors: Factors, slopes: Slopes) -> Activation:
        return self.bound(factors.activation * slopes.best())


@pytree
class MinimumVolume(Flat):
    """The prior of m-ILRMA and m-MNMF: γ log det(WᵀW + ηI) for each source, with 0 ≤ H ≤ 1.

    Wang, Guan, Liu and Zhang, "Minimum-volume multichannel nonnegative matrix factorization for
    blind source separation", 2021.

    Attributes:
        gamma: scales γ, and 0 gives the plain method.
        eta: η.
        anneal: with 0, γ is the paper's: a fixed share of the first state's misfit. With 1 it
            starts high and fades. That holds WH near rank 1 while the sources come apart, so that
            all bins follow one envelope and take one order.

    Example:
        >>> model = jaxbss.source.NMF(10, prior=jaxbss.source.MinimumVolume(gamma=0.02))
    """

    gamma: ArrayLike = 0.02
    eta: ArrayLike = 0.5
    anneal: ArrayLike = 0.0

    def __post_init__(self) -> None:
        check_fields(self)

    def penalty(self, factors: Factors) -> Float[Array, ""]:
        """γ log det(WᵀW + ηI).    (10)

        The fading part weighs the excess over the least volume, so that fading lowers it too.
        """
        lasting, fading = self._weights(factors.state)
        volume, least = self._inverse_gram(factors)[1], factors.basis.shape[2] * jnp.log(self.eta)
        return (lasting * volume + fading * (volume - least)).sum()

    def update_basis(self, factors: Factors, slopes: Slopes) -> Basis:
        """W ← W · r, for the positive root of Ar³ + Br² − C.    (31) to (34), (51) to (54)

        A = 2γW|V|,    B = bHᵀ − 4γWV⁻,    C = aHᵀ,    V = (WᵀW + ηI)⁻¹,    V⁻ = max(−V, 0).
        """
        W, (a, b, exponent) = _counted(factors), slopes
        gamma, V = jnp.add(*self._weights(factors.state)), self._inverse_gram(factors)[0]
        V *= 2 * gamma[:, None, None]
        A = einsum("nfk,nkj->nfj", W, abs(V))
        B = b + tiny(b) - 2 * einsum("nfk,nkj->nfj", W, jnp.maximum(-V, 0))
        if isinstance(exponent, float) and exponent == 0.5:
            return factors.basis * positive_root(A, B, a + tiny(a))
        # The same majoriser under another likelihood: Ar + B − C/r² with another power of r.
        return factors.basis * general_root(A, B, a + tiny(a), 1 / exponent)

    def bound(self, activation: Array) -> Array:
        """Without H ≤ 1, scale could move from W into H and undo the prior at no cost.    (8)"""
        return jnp.where(jnp.asarray(self.gamma) > 0, jnp.minimum(activation, 1), activation)

    def init(self, factors: Factors, misfit: Planes) -> Units:
        """γ = Σ (q − log q − 1) / |log det(WᵀW + ηI)| for the misfits q, set once.    (59)"""
        support, q = factors.support, misfit + tiny(misfit)
        fit = jax.vmap(support.sum)(q - jnp.log(q) - 1)
        if len(factors.basis) < len(fit):  # one pool of bases bears the weight of all sources
            fit = fit.sum(keepdims=True)
        fixed = fit / jnp.maximum(1, abs(self._inverse_gram(factors)[1]))
        fading = FIRST_WEIGHT * support.bins.sum() * support.frames.sum() * (len(q) // len(fit))
        return jnp.stack([fixed, jnp.zeros_like(fixed), jnp.full_like(fixed, fading)], -1)

    def resume(self, factors: Factors, misfit: Planes) -> Units:
        """Sources that are apart have their bins in order, and keep the paper's weight."""
        return lasting_units(self.init(factors, misfit)[:, 0])

    def update(self, factors: Factors) -> Units:
        return factors.state * jnp.array([[1, 1, COOLING]], factors.state.dtype)

    def _weights(self, units: Units) -> tuple[Weight, Weight]:
        """The lasting and the fading part of γ."""
        paper, lasting, fading = units.T
        lasting = paper + self.anneal * (lasting - paper)
        return self.gamma * lasting, self.gamma * (self.anneal * fading)

    def _inverse_gram(self, factors: Factors) -> tuple[Float[Array, "sources bases bases"], Weight]:
        """(WᵀW + ηI)⁻¹, and log det(WᵀW + ηI).    (23)"""
        gram = einsum("nfj,nfk->njk", W := _counted(factors), W)
        identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
        # The prior drives bases together, and η alone can be below the rounding of their products.
        return symmetric_inverse(gram + identity * (self.eta + loading(gram) * gram))


def lasting_units(weight: Weight) -> Units:
    return jnp.stack([weight, weight, jnp.zeros_like(weight)], -1)


def _counted(factors: Factors) -> Basis:
    return factors.basis * factors.support.bins[None, :, None]


def _descent(penalty: Callable[[Array], Array], factor: Array, slopes: Slopes) -> Array:
    """A multiplicative step that lowers the penalty plus the likelihood's majoriser."""
    a, b, exponent = slopes
    gradient, s = jax.grad(penalty)(factor), 1 / exponent - 1
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)  # at a kink, as of a norm at zero
    log_r = exponent * jnp.log(ratio(a + jnp.maximum(-gradient, 0), b + jnp.maximum(gradient, 0)))

    def bound(size: Array) -> Array:
        t = size * log_r
        rise = factor * (a * jnp.expm1(-s * t) / s + b * jnp.expm1(t))
        return rise.sum() + penalty(factor * jnp.exp(t))

    sizes = jnp.array(STEP_SIZES, factor.dtype)
    bounds = jax.lax.stop_gradient(jax.vmap(bound)(sizes))
    # A penalty that is NaN must show, and not pass for one that allows no step.
    size = jnp.where(bounds <= bounds[-1], sizes, 0).max() + 0 * bounds[-1]
    return factor * jnp.exp(size * log_r)
