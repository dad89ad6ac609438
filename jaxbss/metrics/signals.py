"""What the scores of waveforms share: checking their input, pairing it, and decibels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int32

from jaxbss.kernels.arrays import namespace, stop_gradient
from jaxbss.kernels.assignment import best_order
from jaxbss.kernels.lengths import as_array, resized
from jaxbss.kernels.programs import is_traced
from jaxbss.signal.checks import require_finite, require_rows_first
from jaxbss.signal.frames import padded_length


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


def checked(references: ArrayLike, estimates: ArrayLike, mixture: ArrayLike | None) -> Signals:
    """As arrays, or a `ValueError` that says why they cannot be compared."""
    # Under a transformation, rows of zeros are padding, also in an argument that is held fixed.
    takes_silence = is_traced((references, estimates, mixture))
    truth: Any = _checked(references, "reference", takes_silence)
    guesses: Any = _checked(estimates, "estimate", takes_silence)
    if len(truth) != len(guesses):
        raise ValueError(
            f"got {len(truth)} references and {len(guesses)} estimates: "
            "give one estimate for each reference"
        )
    _require_length(truth, guesses, "the estimates have")
    if mixture is None:
        return Signals(truth, guesses, None)
    if (channel := as_array(mixture)).ndim != 1:
        raise ValueError(
            f"expected a mixture of shape (samples,), got {channel.shape}: "
            "pass the channel at which the references are heard, such as x[0]"
        )
    _require_length(truth, channel, "the mixture has")
    _require_sound(channel, "mixture", takes_silence)
    return Signals(truth, guesses, channel)


def in_best_order(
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


def decibels(wanted: Array, unwanted: Array) -> Array:
    """The ratio of two energies, kept within what rounding can resolve so that it is finite."""
    xp, whole = namespace(wanted), stop_gradient(wanted + unwanted)
    floor = xp.where(whole > 0, float(jnp.finfo(whole.dtype).eps) ** 2 * whole, 1)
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


def _checked(given: ArrayLike, role: str, takes_silence: bool) -> Float[Any, "rows samples"]:
    signals = as_array(given)
    if signals.ndim == 1:
        raise ValueError(
            f"expected {role}s of shape (sources, samples), got {signals.shape}: "
            "give a single source as x[None]"
        )
    if signals.ndim != 2 or 0 in signals.shape:
        raise ValueError(
            f"expected {role}s of shape (sources, samples), got {signals.shape}: "
            "use jax.vmap for a batch"
        )
    require_rows_first(signals.shape, f"{role}s of shape (sources, samples)")
    _require_sound(signals, role, takes_silence)
    return signals


def _require_sound(signals: Float[Any, "*rows samples"], role: str, takes_silence: bool) -> None:
    if jnp.iscomplexobj(signals):
        raise ValueError(f"expected real waveforms as {role}s, got {signals.dtype}: apply istft")
    if not is_traced(signals):
        rows = np.atleast_2d(np.asarray(signals, jnp.result_type(np.float32, signals.dtype)))
        require_finite(rows, role)
        if not takes_silence and not (sounds := (rows != 0).any(1)).all():
            raise ValueError(
                f"{role} {sounds.argmin()} is silent, so it has no score: leave it out"
            )


def _require_length(references: Array, signals: Array, subject: str) -> None:
    if references.shape[-1] != signals.shape[-1]:
        raise ValueError(
            f"the references have {references.shape[-1]} samples and {subject} "
            f"{signals.shape[-1]}: cut them to one length, with their starts aligned"
        )
