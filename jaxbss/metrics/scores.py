"""Scores of waveforms: BSS Eval version 3, and the scale-invariant SDR.

They are those of Vincent, Gribonval and Févotte (2006), and of Le Roux, Wisdom, Erdogan and
Hershey (2019). Both score every pair of a reference and an estimate, and then find the best order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int32

from jaxbss.kernels.arrays import namespace, stop_gradient
from jaxbss.kernels.assignment import best_order
from jaxbss.kernels.lengths import as_array, is_on_cpu, resized
from jaxbss.kernels.numerics import epsilon
from jaxbss.kernels.programs import is_traced, program
from jaxbss.metrics import projection, toeplitz
from jaxbss.signal.checks import require_finite, require_rows_first
from jaxbss.signal.frames import padded_length
from jaxbss.threads import one_blas_thread

MAX_BSS_SOURCES = 16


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
    return _bss_eval(_checked(references, estimates))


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
    return _bss_eval(_checked(references, estimates, as_array(mixture)))


def si_sdr(references: ArrayLike, estimates: ArrayLike) -> Float[Array, " sources"]:
    """SI-SDR in dB: only a change of gain counts as no distortion. Means are not removed.

    Args:
        references: The true sources as heard at the reference microphone, (sources, samples).
        estimates: (sources, samples), in any order. The order with the highest mean is scored.

    Returns:
        One score for each reference, (sources,).

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> round(float(jaxbss.metrics.si_sdr(talkers, talkers[::-1] + 0.1 * talkers).mean()))
        20
    """
    return _si_sdr(_checked(references, estimates))


def si_sdr_improvement(
    references: ArrayLike, estimates: ArrayLike, mixture: ArrayLike
) -> Float[Array, " sources"]:
    """`si_sdr`, less what the untouched mixture gets for each reference.

    Args:
        references: The true sources as heard at the reference microphone, (sources, samples).
        estimates: The separated sources in any order, (sources, samples).
        mixture: That microphone's channel, (samples,).

    Returns:
        The gain in dB for each reference, (sources,).

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> estimates = talkers + 0.1 * talkers[::-1]
        >>> gain = jaxbss.metrics.si_sdr_improvement(talkers, estimates, talkers.sum(axis=0))
        >>> round(float(gain.mean()))
        20
    """
    return _si_sdr(_checked(references, estimates, as_array(mixture)))


class Signals(NamedTuple):
    """JAX's arrays or NumPy's."""

    references: Float[Any, "sources samples"]
    estimates: Float[Any, "sources samples"]
    mixture: Float[Any, " samples"] | None

    def padded(self) -> "Signals":
        """At a length that shares its program, unless they are traced."""
        length = padded_length(self.references.shape[-1])
        return self if is_traced(self) else jax.tree.map(lambda x: resized(x, length), self)

    def at_unit_peak(self) -> tuple[Any, Any, Bool[Any, "sources columns"]]:
        """The references; the estimates, and then any mixture; and which pairs have a score."""
        xp = namespace(*self)
        dtype = jnp.result_type(np.float32, *(x.dtype for x in self if x is not None))
        columns = xp.vstack([x for x in self[1:] if x is not None], dtype=dtype)
        references, is_live = _at_unit_peak(self.references.astype(dtype))
        columns, is_live_column = _at_unit_peak(columns)
        return references, columns, is_live & is_live_column.T


@one_blas_thread(lapack=True)
def _bss_eval(signals: Signals) -> BssScores:
    if (n := len(signals.references)) > MAX_BSS_SOURCES:
        raise ValueError(f"BSS Eval takes up to {MAX_BSS_SOURCES} sources, got {n}: use si_sdr")
    if is_on_cpu(*signals):
        references, estimates, is_live = jax.device_get(signals).at_unit_peak()
        if (energies := toeplitz.energies(references, estimates)) is not None:
            return jax.device_put(_from_energies(energies, is_live))
    # JAX returns before LAPACK has run, which must happen while its threads are held.
    return jax.block_until_ready(_bss_scores(signals.padded()))


@program()
def _bss_scores(signals: Signals) -> BssScores:
    references, estimates, is_live = signals.at_unit_peak()
    sdr, sir, sar, order = _from_energies(projection.energies(references, estimates), is_live)
    # What leaks from a reference that is not finite would pass for artefacts.
    sir, sar = (jnp.where(jnp.isfinite(signals.references).all(), x, jnp.nan) for x in (sir, sar))
    return BssScores(sdr, sir, sar, order)


def _from_energies(
    energies: projection.Energies, is_live: Bool[Any, "sources columns"]
) -> BssScores:
    pairs = _decibels(energies[:, 0], energies[:, 1])
    # Nothing interferes with a lone reference, so the SIR cannot choose its estimate.
    is_alone = is_live.any(1).sum(dtype="int32") < 2
    merit = namespace(pairs).where(is_alone, pairs[0], pairs[1])
    (sdr, sir, sar), order = _in_best_order(pairs, merit, is_live)
    return BssScores(sdr, sir, sar, order)


def _si_sdr(signals: Signals) -> Float[Array, " sources"]:
    if is_on_cpu(*signals):
        return jax.device_put(_si_sdr_scores(jax.device_get(signals)))
    return _si_sdr_program(signals.padded())


def _si_sdr_scores(signals: Signals) -> Float[Any, " sources"]:
    references, estimates, is_live = signals.at_unit_peak()
    xp, references, estimates = namespace(references), references[:, None], estimates[None]
    energy = (references**2).sum(-1)
    gain = (references * estimates).sum(-1) / xp.where(is_live, energy, 1)
    distortion = gain[..., None] * references
    distortion -= estimates  # in place, NumPy needs half the time
    distortion **= 2
    pairs = _decibels(gain**2 * energy, distortion.sum(-1))
    return _in_best_order(pairs[None], pairs, is_live)[0][0]


_si_sdr_program = program()(_si_sdr_scores)


def _in_best_order(
    pairs: Float[Any, "scores sources columns"],
    merit: Float[Any, "sources columns"],
    is_live: Bool[Any, "sources columns"],
) -> tuple[Float[Any, "scores sources"], Int32[Any, " sources"]]:
    """Each reference's scores, less any mixture's in the last column, and its estimate.

    As many live signals as can be are paired with each other. The other pairs score NaN.
    """
    xp, n = namespace(pairs), len(merit)
    order = best_order(xp.where(is_live, merit, -np.inf)[:, :n])
    rows = np.arange(n, dtype=np.int32)
    scores, is_scored = pairs[:, rows, order], is_live[rows, order]
    if merit.shape[1] > n:
        scores, is_scored = scores - pairs[..., n], is_scored & is_live[:, n]
    return xp.where(is_scored[None], scores, np.nan), order


def _decibels(wanted: Array, unwanted: Array) -> Array:
    """The ratio of two energies, kept within what rounding can resolve so that it is finite."""
    xp, whole = namespace(wanted), stop_gradient(wanted + unwanted)
    floor = xp.where(whole > 0, epsilon(whole) ** 2 * whole, 1)
    return 10 * xp.log10((wanted + floor) / (unwanted + floor))


def _at_unit_peak(rows: Float[Any, "rows samples"]) -> tuple[Any, Bool[Any, "rows 1"]]:
    """No score depends on a signal's level, and at this one no square overflows.

    It also says which rows are live. One that is silent or not finite becomes zeros.
    """
    peaks = abs(stop_gradient(rows)).max(1, keepdims=True)
    if namespace(rows) is np:  # these have been checked. A power of 2 rounds no sample
        return rows / np.ldexp(np.ones_like(peaks), np.frexp(peaks)[1] - 1), peaks > 0
    is_live = (peaks > 0) & jnp.isfinite(rows).all(1, keepdims=True)
    return jnp.where(is_live, rows, 0) / jnp.where(is_live, peaks, 1), is_live


def _checked(references: ArrayLike, estimates: ArrayLike, mixture: Any = None) -> Signals:
    """As arrays, or a `ValueError` that says why they cannot be compared."""
    signals = Signals(_rows(references, "references"), _rows(estimates, "estimates"), mixture)
    n_sources, length = signals.references.shape
    if len(signals.estimates) != n_sources:
        raise ValueError(
            f"got {n_sources} references and {len(signals.estimates)} estimates: "
            "give one estimate for each reference"
        )
    if mixture is not None and mixture.ndim != 1:
        raise ValueError(
            f"expected a mixture of shape (samples,), got {mixture.shape}: "
            "pass the channel at which the references are heard, such as x[0]"
        )
    for x, subject in zip(signals[1:], ("estimates have", "mixture has"), strict=True):
        if x is not None and x.shape[-1] != length:
            raise ValueError(
                f"the references have {length} samples and the {subject} {x.shape[-1]}: "
                "cut them to one length, with their starts aligned"
            )
    for x, role in zip(signals, ("reference", "estimate", "mixture"), strict=True):
        if x is not None:
            # Under a transformation, rows of zeros are padding, also in an argument held fixed.
            _require_sound(x, role, takes_silence=is_traced(signals))
    return signals


def _rows(given: ArrayLike, role: str) -> Float[Any, "sources samples"]:
    x, expected = as_array(given), f"{role} of shape (sources, samples)"
    if x.ndim != 2 or 0 in x.shape:
        cure = "give a single source as x[None]" if x.ndim == 1 else "use jax.vmap for a batch"
        raise ValueError(f"expected {expected}, got {x.shape}: {cure}")
    require_rows_first(x.shape, expected)
    return x


def _require_sound(signals: Float[Any, "*rows samples"], role: str, takes_silence: bool) -> None:
    if jnp.iscomplexobj(signals):
        raise ValueError(f"expected real waveforms as {role}s, got {signals.dtype}: apply istft")
    if not is_traced(signals):
        rows = np.atleast_2d(np.asarray(signals, jnp.result_type(np.float32, signals.dtype)))
        require_finite(rows, role)
        if not takes_silence and not (heard := (rows != 0).any(1)).all():
            raise ValueError(f"{role} {heard.argmin()} is silent, so it has no score: leave it out")
