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
from jaxbss.kernels.programs import compiled, is_traced, program
from jaxbss.metrics import projection, toeplitz
from jaxbss.metrics.projection import TAPS
from jaxbss.options import require_count
from jaxbss.signal.checks import require_finite, require_rows_first
from jaxbss.signal.frames import padded_length
from jaxbss.threads import one_blas_thread

MAX_BSS_SOURCES = 16
MAX_TAPS = 4096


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


class ImageScores(NamedTuple):
    """Scores in dB, one for each reference. `estimates[order[i]]` goes with reference `i`.

    Example:
        >>> jaxbss.metrics.ImageScores._fields
        ('sdr', 'isr', 'sir', 'sar', 'order')
    """

    sdr: Float[Array, " sources"]
    isr: Float[Array, " sources"]
    sir: Float[Array, " sources"]
    sar: Float[Array, " sources"]
    order: Int32[Array, " sources"]


def bss_eval(
    references: ArrayLike,
    estimates: ArrayLike,
    *,
    filter_length: int = TAPS,
    order: ArrayLike | None = None,
) -> BssScores:
    """SDR, SIR and SAR as `mir_eval.separation.bss_eval_sources` defines them.

    Estimates are paired with references in the order that gives the highest mean SIR. If their
    numbers differ, the SDR chooses, and a reference that is left over gets NaN and the order -1.

    Args:
        references: The true sources, (sources, samples).
        estimates: The separated sources in any order, (estimates, samples).
        filter_length: A filter of this many taps counts as no distortion. At most 4096.
        order: The estimate to score for each reference, in place of the search.

    Returns:
        `sdr`, `sir`, `sar` in dB and `order`, each (sources,), in the order of the references.

    Raises:
        ValueError: If the lengths differ, or a signal is silent or not finite. Under `jit`, `vmap`
            or `grad` such a signal gives NaN in its own row, so rows of zeros can pad a batch.

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> sdr, sir, sar, order = jaxbss.metrics.bss_eval(talkers, talkers[::-1] + 0.1 * talkers)
        >>> order.tolist(), round(float(sir.mean()))
        ([1, 0], 20)
    """
    scores, order = paired(bss_pairs(checked(references, estimates), filter_length), order)
    return BssScores._make([*scores, order])


def bss_eval_improvement(
    references: ArrayLike,
    estimates: ArrayLike,
    mixture: ArrayLike,
    *,
    filter_length: int = TAPS,
    order: ArrayLike | None = None,
) -> BssScores:
    """The scores of `bss_eval`, less those that the untouched mixture gets for each reference.

    A mixture that is the exact sum of the references has no artefacts. Its SAR is then set by
    rounding, and the change in SAR means nothing.

    Args:
        references: The true sources, (sources, samples).
        estimates: The separated sources in any order, (sources, samples).
        mixture: The channel at which the references are heard, (samples,).
        filter_length: As for `bss_eval`.
        order: As for `bss_eval`.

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
    pairs = bss_pairs(checked(references, estimates, as_array(mixture)), filter_length)
    gains, order = paired(pairs, order, less_mixture=True)
    return BssScores._make([*gains, order])


def bss_eval_images(
    references: ArrayLike,
    estimates: ArrayLike,
    *,
    filter_length: int = TAPS,
    order: ArrayLike | None = None,
) -> ImageScores:
    """SDR, ISR, SIR and SAR as `mir_eval.separation.bss_eval_images` defines them, and SiSEC.

    Any filtering lowers this SDR, and the ISR is that part of the error alone. See Vincent,
    Sawada, Bofill, Makino and Rosca, "First stereo audio source separation evaluation campaign",
    2007.

    Args:
        references: The true images, (sources, channels, samples), with 16 channels in all at most.
        estimates: (estimates, channels, samples), as `separate` gives them with `ref_mic=None`.
        filter_length: As for `bss_eval`.
        order: As for `bss_eval`.

    Example:
        >>> images = jaxbss.demo_recording().images
        >>> scores = jaxbss.metrics.bss_eval_images(images, 0.9 * images[::-1] + 0.01 * images)
        >>> scores.order.tolist(), round(float(scores.isr.mean()))
        ([1, 0], 20)
    """
    true, found = as_array(references), as_array(estimates)
    if true.ndim != 3 or true.shape[1:] != found.shape[1:] or true.shape[1] > true.shape[2]:
        raise ValueError(
            "expected images of shape (sources, channels, samples), with the same channels and "
            f"samples, got {true.shape} and {found.shape}"
        )
    checked(true.reshape(len(true), -1), found.reshape(len(found), -1))
    scores, order = paired(_image_pairs(true, found, filter_length), order)
    return ImageScores._make([*scores, order])


def si_sdr(
    references: ArrayLike, estimates: ArrayLike, *, order: ArrayLike | None = None
) -> Float[Array, " sources"]:
    """SI-SDR in dB: only a change of gain counts as no distortion. Means are not removed.

    Args:
        references: The true sources as heard at the reference microphone, (sources, samples).
        estimates: (estimates, samples), in any order. The order with the highest mean is scored,
            and a reference that is left over gets NaN.
        order: The estimate to score for each reference, in place of the search.

    Returns:
        One score for each reference, (sources,).

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> round(float(jaxbss.metrics.si_sdr(talkers, talkers[::-1] + 0.1 * talkers).mean()))
        20
    """
    return paired(si_sdr_pairs(checked(references, estimates)), order)[0][0]


def si_sdr_with_order(
    references: ArrayLike, estimates: ArrayLike
) -> tuple[Float[Array, " sources"], Int32[Array, " sources"]]:
    """`si_sdr`, and its order: `estimates[order[i]]` goes with reference `i`, or none if -1.

    Example:
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> scores, order = jaxbss.metrics.si_sdr_with_order(talkers, talkers[::-1])
        >>> order.tolist()
        [1, 0]
    """
    (scores,), order = paired(si_sdr_pairs(checked(references, estimates)))
    return scores, order


def si_sdr_improvement(
    references: ArrayLike,
    estimates: ArrayLike,
    mixture: ArrayLike,
    *,
    order: ArrayLike | None = None,
) -> Float[Array, " sources"]:
    """`si_sdr`, less what the untouched mixture gets for each reference.

    Args:
        references: The true sources as heard at the reference microphone, (sources, samples).
        estimates: The separated sources in any order, (sources, samples).
        mixture: That microphone's channel, (samples,).
        order: As for `si_sdr`.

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
    pairs = si_sdr_pairs(checked(references, estimates, as_array(mixture)))
    return paired(pairs, order, less_mixture=True)[0][0]


class Signals(NamedTuple):
    """JAX's arrays or NumPy's."""

    references: Float[Any, "sources samples"]
    estimates: Float[Any, "estimates samples"]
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


class Pairs(NamedTuple):
    """The scores of every reference with every estimate, and then with any mixture."""

    scores: Float[Any, "scores sources columns"]
    merit: Float[Any, "sources estimates"]  # what the order is chosen by
    is_live: Bool[Any, "sources columns"]


@one_blas_thread(lapack=True)
def bss_pairs(signals: Signals, taps: int = TAPS) -> Pairs:
    require_count("filter_length", taps, most=MAX_TAPS)
    if (n := len(signals.references)) > (most := MAX_BSS_SOURCES * TAPS // max(taps, TAPS)):
        raise ValueError(
            f"BSS Eval takes up to {most} sources, or channels of images, with filters of {taps} "
            f"taps, got {n}: use si_sdr"
        )
    if is_on_cpu(*signals):
        references, estimates, is_live = jax.device_get(signals).at_unit_peak()
        found = toeplitz.energies(references, estimates, int(taps)) if is_live.all() else None
        if found is not None:
            scores = _decibels(found[:, 0], found[:, 1])
            merit = _merit(scores[0], scores[1], is_live, len(signals.estimates))
            return Pairs(scores, merit, is_live)
    # JAX returns before LAPACK has run, which must happen while its threads are held.
    return jax.block_until_ready(Pairs(*_bss_program(signals.padded(), int(taps))))


@program("taps")
def _bss_program(signals: Signals, taps: int) -> tuple[Array, Array, Array]:
    references, estimates, is_live = signals.at_unit_peak()
    found = projection.energies(references, estimates, taps)
    sdr, sir, sar = _decibels(found[:, 0], found[:, 1])
    merit = _merit(sdr, sir, is_live, len(signals.estimates))
    # What leaks from a reference that is not finite would pass for artefacts.
    sir, sar = (jnp.where(jnp.isfinite(signals.references).all(), x, jnp.nan) for x in (sir, sar))
    return jnp.stack([sdr, sir, sar]), merit, is_live


def _merit(sdr: Array, sir: Array, is_live: Array, n_estimates: int) -> Array:
    """Nothing interferes with a lone reference, and a spare output of noise may have any SIR."""
    is_alone = is_live.any(1).sum(dtype="int32") < 2
    return namespace(sdr).where(is_alone | (len(sdr) != n_estimates), sdr, sir)[:, :n_estimates]


def _image_pairs(
    true: Float[Any, "sources channels samples"], found: Float[Any, "_ channels samples"], taps: int
) -> Pairs:
    """Every part of an error follows from what the fits to one image, and to all, leave over."""
    if is_on_cpu(true, found):
        true, found = jax.device_get((true, found))
    xp, dtype = namespace(true, found), jnp.result_type(np.float32, true.dtype, found.dtype)
    true, found = (xp.where(xp.isfinite(x).all((1, 2), keepdims=True), x, 0) for x in (true, found))
    true, found = true.astype(dtype), found.astype(dtype)
    level = stop_gradient(xp.maximum(abs(true).max(), np.finfo(dtype).tiny))
    true, found = true / level, found / level
    energy, wanted = (found**2).sum(-1), (true**2).sum((1, 2))[:, None]

    def fit(images: Array) -> tuple[Array, Array]:
        rows = (x.reshape(-1, x.shape[-1]) for x in (images, found))
        sar = xp.asarray(bss_pairs(Signals(next(rows), next(rows), None), taps).scores)[2, 0]
        ratio = 10 ** (sar.reshape(energy.shape) / 10)
        return (energy / (1 + 1 / ratio)).sum(1), (energy / (1 + ratio)).sum(1)

    explained, artefacts = fit(true)
    own, others = (xp.stack(part) for part in zip(*map(fit, true), strict=True))
    error = xp.stack([((found - image) ** 2).sum((1, 2)) for image in true])
    sdr = _decibels(wanted, error)
    isr = _decibels(wanted, xp.maximum(error - others, 0))
    sir = _decibels(own, xp.maximum(others - artefacts[None], 0))
    sar = xp.broadcast_to(_decibels(explained, artefacts), sdr.shape)
    is_live = (wanted > 0) & (energy.sum(1) > 0)[None]
    return Pairs(xp.stack([sdr, isr, sir, sar]), _merit(sdr, sir, is_live, len(found)), is_live)


def si_sdr_pairs(signals: Signals) -> Pairs:
    if is_on_cpu(*signals):
        return Pairs(*_si_sdr(jax.device_get(signals)))
    return Pairs(*_si_sdr_program(signals.padded()))


def _si_sdr(signals: Signals) -> tuple[Array, Array, Array]:
    references, estimates, is_live = signals.at_unit_peak()
    xp, references, estimates = namespace(references), references[:, None], estimates[None]
    energy = (references**2).sum(-1)
    gain = (references * estimates).sum(-1) / xp.where(is_live, energy, 1)
    distortion = gain[..., None] * references
    distortion -= estimates  # in place, NumPy needs half the time
    distortion **= 2
    scores = _decibels(gain**2 * energy, distortion.sum(-1))
    return scores[None], scores[:, : len(signals.estimates)], is_live


_si_sdr_program = program()(_si_sdr)


def paired(
    pairs: Pairs, order: Any = None, less_mixture: bool = False
) -> tuple[list[Array], Array]:
    """Each score of each reference with its estimate, and the order: the given one, or the best."""
    n_sources, n_estimates = pairs.merit.shape
    if order is not None:
        order = as_array(order)
        fits = order.shape == (n_sources,) and jnp.issubdtype(order.dtype, np.integer)
        if not fits or not (is_traced(order) or {*order.tolist()} <= {*range(-1, n_estimates)}):
            raise ValueError(
                f"order must give each of the {n_sources} references an estimate from 0 to "
                f"{n_estimates - 1}, or -1 for none, but got {order}"
            )
    if namespace(*pairs) is np and not is_traced(order):
        return jax.device_put(_paired(pairs, jax.device_get(order), less_mixture))
    return _paired_program(pairs, order, less_mixture)


def _paired(pairs: Pairs, order: Any, less_mixture: bool) -> tuple[list[Array], Array]:
    """As many live signals as can be are paired with each other. The other pairs score NaN."""
    xp, (n, m) = namespace(*pairs), pairs.merit.shape
    if order is None:
        merit = xp.where(pairs.is_live[:, :m], pairs.merit, -np.inf)
        widths = (0, max(m - n, 0)), (0, max(n - m, 0))
        order = best_order(xp.pad(merit, widths, constant_values=-np.inf))[:n]
    rows, order = np.arange(n, dtype=np.int32), xp.where(order < m, order, -1).astype(np.int32)
    scores, is_scored = pairs.scores[:, rows, order], pairs.is_live[rows, order] & (order >= 0)
    if less_mixture:
        scores, is_scored = scores - pairs.scores[..., m], is_scored & pairs.is_live[:, m]
    return list(xp.where(is_scored[None], scores, np.nan)), order


_paired_program = compiled("less_mixture")(_paired)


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


def checked(references: ArrayLike, estimates: ArrayLike, mixture: Any = None) -> Signals:
    """As arrays, or a `ValueError` that says why they cannot be compared."""
    signals = Signals(_rows(references, "references"), _rows(estimates, "estimates"), mixture)
    length = signals.references.shape[1]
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
