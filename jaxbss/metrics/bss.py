"""BSS Eval version 3 (Vincent, Gribonval and Févotte, 2006)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int32

from jaxbss.kernels.arrays import namespace
from jaxbss.kernels.lengths import as_array, is_on_cpu
from jaxbss.kernels.programs import program
from jaxbss.metrics import toeplitz
from jaxbss.metrics.grid import Grid
from jaxbss.metrics.projection import fit_filters, inner
from jaxbss.metrics.signals import Signals, checked, decibels, in_best_order
from jaxbss.threads import one_blas_thread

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
            or `grad` such a signal gives NaN in its own row, so rows of zeros can pad a batch.

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> sdr, sir, sar, order = jaxbss.metrics.bss_eval(talkers, talkers[::-1] + 0.1 * talkers)
        >>> order.tolist(), round(float(sir.mean()))
        ([1, 0], 20)
    """
    return _scored(checked(references, estimates, None))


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
    return _scored(checked(references, estimates, as_array(mixture)))


@one_blas_thread(lapack=True)
def _scored(signals: Signals) -> BssScores:
    if (n_sources := len(signals.references)) > _MAX_SOURCES:
        raise ValueError(
            f"BSS Eval takes up to {_MAX_SOURCES} sources, got {n_sources}: use si_sdr"
        )
    if is_on_cpu(*signals):
        references, estimates, is_live = jax.device_get(signals).at_unit_peak()
        if (energies := toeplitz.energies(references, estimates)) is not None:
            return jax.device_put(_from_energies(energies, is_live))
    # JAX returns before LAPACK has run, which must happen while its threads are held.
    return jax.block_until_ready(_scores(signals.padded()))


@program()
def _scores(signals: Signals) -> BssScores:
    references, estimates, is_live = signals.at_unit_peak()
    sdr, sir, sar, order = _from_energies(_energies(references, estimates), is_live)
    # What leaks from a reference that is not finite would pass for artefacts.
    sir, sar = (jnp.where(jnp.isfinite(signals.references).all(), x, jnp.nan) for x in (sir, sar))
    return BssScores(sdr, sir, sar, order)


def _from_energies(
    energies: Float[Any, "3 2 sources estimates"], is_live: Bool[Any, "sources estimates"]
) -> BssScores:
    pairs = decibels(energies[:, 0], energies[:, 1])
    # Nothing interferes with a lone reference, so the SIR cannot choose its estimate.
    is_alone = is_live.any(1).sum(dtype="int32") < 2
    merit = namespace(pairs).where(is_alone, pairs[0], pairs[1])
    (sdr, sir, sar), order = in_best_order(pairs, merit, is_live)
    return BssScores(sdr, sir, sar, order)


def _energies(
    references: Float[Array, "sources samples"], estimates: Float[Array, "estimates samples"]
) -> Float[Array, "3 2 sources estimates"]:
    """Above and below in SDR, SIR and SAR."""
    grid = Grid.for_signals(references.shape[-1], references.dtype)
    references, estimates = grid.spectrum(references), grid.spectrum(estimates)
    # The filters minimise the residuals, so no first derivative passes through them.
    alone, together = fit_filters(grid, *jax.lax.stop_gradient((references, estimates)))

    target = alone * references[:, None]
    explained = (together * references[:, None]).sum(axis=0, keepdims=True)
    distortion, artefacts = estimates[None] - target, estimates[None] - explained
    target_energy = _projected_energy(target, distortion)
    sdr = target_energy, inner(distortion, distortion)
    sir = target_energy, _projected_energy(explained - target, artefacts)
    sar = _projected_energy(explained, artefacts), inner(artefacts, artefacts)
    return jnp.stack(jnp.broadcast_arrays(*sdr, *sir, *sar)).reshape(3, 2, *target_energy.shape)


def _projected_energy(projection: Array, residual: Array) -> Array:
    """The overlap of the two is zero, but its gradient makes up for holding the filters fixed."""
    overlap = inner(projection, residual)
    return inner(projection, projection) + _gradient_only(2 * overlap)


@jax.custom_jvp
def _gradient_only(value: Array) -> Array:
    return 0 * value  # a constant would lose its batch axis, and break `grad` of `vmap`


_gradient_only.defjvps(lambda tangent, *_: tangent)
