"""BSS Eval version 3 (Vincent, Gribonval and Févotte, 2006)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32

from jaxbss.linalg.assignment import best_order
from jaxbss.linalg.programs import program
from jaxbss.linalg.threads import one_blas_thread
from jaxbss.metrics.grid import Grid
from jaxbss.metrics.projection import fit_filters, inner
from jaxbss.metrics.signals import at_unit_peak, checked_mixture, checked_pair, decibels

_MAX_SOURCES = 16


class BssScores(NamedTuple):
    """Scores in dB, one for each reference. `estimates[order[i]]` goes with reference `i`.

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> jaxbss.metrics.bss_eval(talkers, talkers)._fields
        ('sdr', 'sir', 'sar', 'order')
    """

    sdr: Float[Array, " sources"]
    sir: Float[Array, " sources"]
    sar: Float[Array, " sources"]
    order: Int32[Array, " sources"]


def bss_eval(references: ArrayLike, estimates: ArrayLike) -> BssScores:
    """SDR, SIR and SAR as `mir_eval.separation.bss_eval_sources` defines them.

    A filter of 512 taps counts as no distortion. Estimates are paired with references in the
    order that gives the highest mean SIR.

    Args:
        references: The true sources, (sources, samples).
        estimates: The separated sources in any order, (sources, samples).

    Returns:
        `sdr`, `sir`, `sar` in dB and `order`, each (sources,), in the order of the references.

    Raises:
        ValueError: If the shapes differ, or a signal is silent or not finite. Under `jit`, `vmap`
            or `grad` the values cannot be checked, and such a signal gives NaN.

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> sdr, sir, sar, order = jaxbss.metrics.bss_eval(talkers, talkers[::-1] + 0.1 * talkers)
        >>> order.tolist(), round(float(sir.mean()))
        ([1, 0], 20)
    """
    return _awaited(_scores, *checked_pair(references, estimates))


def bss_eval_improvement(
    references: ArrayLike, estimates: ArrayLike, mixture: ArrayLike
) -> BssScores:
    """The scores of `bss_eval`, less those that the untouched mixture gets for each reference.

    A mixture that is the exact sum of the references has no artefacts. Its SAR is then set by
    rounding, and the change in SAR means nothing.

    Args:
        references: The true sources, (sources, samples).
        estimates: The separated sources in any order, (sources, samples).
        mixture: The channel at which the references are heard, (samples,).

    Returns:
        The gains in `sdr`, `sir` and `sar` in dB, and `order`, each (sources,).

    Example:
        >>> import jaxbss
        >>> demo = jaxbss.demo_recording()
        >>> talkers, mixture = demo.images[:, 0], demo.mixture[0]
        >>> estimates = talkers + 0.1 * talkers[::-1]
        >>> gain = jaxbss.metrics.bss_eval_improvement(talkers, estimates, mixture)
        >>> round(float(gain.sdr.mean()))
        20
    """
    references, estimates = checked_pair(references, estimates)
    return _awaited(_improvements, references, estimates, checked_mixture(mixture, references))


@one_blas_thread(lapack=True)
def _awaited(score: Callable[..., BssScores], *signals: Array) -> BssScores:
    """JAX returns before LAPACK has run, which must happen while its threads are held."""
    return jax.block_until_ready(score(*signals))


@program()
def _scores(references: Array, estimates: Array) -> BssScores:
    return _in_best_order(_score_all_pairs(references, estimates))


@program()
def _improvements(references: Array, estimates: Array, mixture: Array) -> BssScores:
    pairs = _score_all_pairs(references, jnp.concatenate([estimates, mixture]))
    *after, order = _in_best_order(pairs[..., :-1])
    sdr, sir, sar = jnp.stack(after) - pairs[..., -1]
    return BssScores(sdr, sir, sar, order)


def _in_best_order(pairs: Float[Array, "3 sources sources"]) -> BssScores:
    order = best_order(pairs[1])
    sdr, sir, sar = pairs[:, jnp.arange(len(order)), order]
    return BssScores(sdr, sir, sar, order)


def _score_all_pairs(
    references: Float[Array, "sources samples"], estimates: Float[Array, "estimates samples"]
) -> Float[Array, "3 sources estimates"]:
    if len(references) > _MAX_SOURCES:
        raise ValueError(
            f"BSS Eval takes up to {_MAX_SOURCES} sources, got {len(references)}: use si_sdr"
        )
    dtype = jnp.result_type(references, estimates)
    grid = Grid.for_signals(references.shape[-1], dtype)
    references = grid.spectrum(at_unit_peak(references.astype(dtype)))
    estimates = grid.spectrum(at_unit_peak(estimates.astype(dtype)))
    # The filters minimise the residuals, so no first derivative passes through them.
    alone, together = fit_filters(grid, *jax.lax.stop_gradient((references, estimates)))

    target = alone * references[:, None]
    explained = (together * references[:, None]).sum(axis=0, keepdims=True)
    distortion, artefacts = estimates[None] - target, estimates[None] - explained
    target_energy = _projected_energy(target, distortion)
    sdr = decibels(target_energy, inner(distortion, distortion))
    sir = decibels(target_energy, _projected_energy(explained - target, artefacts))
    sar = decibels(_projected_energy(explained, artefacts), inner(artefacts, artefacts))
    return jnp.stack(jnp.broadcast_arrays(sdr, sir, sar))


def _projected_energy(projection: Array, residual: Array) -> Array:
    """The overlap of the two is zero, but its gradient makes up for holding the filters fixed."""
    overlap = inner(projection, residual)
    return inner(projection, projection) + _gradient_only(2 * overlap)


@jax.custom_jvp
def _gradient_only(value: Array) -> Array:
    return jnp.zeros_like(value)


_gradient_only.defjvps(lambda tangent, *_: tangent)
