"""What the scores of waveforms share: checking their input, and decibels."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.planning.checks import require_finite, require_rows_first


def checked_pair(
    references: ArrayLike, estimates: ArrayLike
) -> tuple[Float[Array, "sources samples"], Float[Array, "sources samples"]]:
    """Both as arrays, or a `ValueError` that says why they cannot be compared."""
    references, estimates = _checked(references, "reference"), _checked(estimates, "estimate")
    if len(references) != len(estimates):
        raise ValueError(
            f"got {len(references)} references and {len(estimates)} estimates: "
            "give one estimate for each reference"
        )
    _require_length(references, estimates, "the estimates have")
    return references, estimates


def checked_mixture(mixture: ArrayLike, references: Array) -> Float[Array, "1 samples"]:
    """The mixture as one more row of estimates."""
    mixture = jnp.asarray(mixture)
    if mixture.ndim != 1:
        raise ValueError(
            f"expected a mixture of shape (samples,), got {mixture.shape}: "
            "pass the channel at which the references are heard, such as x[0]"
        )
    _require_length(references, mixture, "the mixture has")
    return _checked(mixture[None], "mixture")


def at_unit_peak(signals: Float[Array, "rows samples"]) -> Float[Array, "rows samples"]:
    """No score depends on a signal's level, and at this one no square overflows."""
    return signals / jax.lax.stop_gradient(jnp.abs(signals).max(axis=-1, keepdims=True))


def decibels(wanted: Array, unwanted: Array) -> Array:
    """The ratio of two energies, kept within what rounding can resolve so that it is finite."""
    floor = jnp.finfo(wanted.dtype).eps ** 2 * jax.lax.stop_gradient(wanted + unwanted)
    return 10 * jnp.log10((wanted + floor) / (unwanted + floor))


def _checked(signals: ArrayLike, role: str) -> Float[Array, "rows samples"]:
    signals = jnp.asarray(signals)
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
    if jnp.iscomplexobj(signals):
        raise ValueError(f"expected real waveforms as {role}s, got {signals.dtype}: apply istft")
    if not isinstance(signals, jax.core.Tracer):
        require_finite(np.asarray(signals), role)
        for row, samples in enumerate(np.asarray(signals)):
            if not samples.any():
                raise ValueError(f"{role} {row} is silent, so it has no score: leave it out")
    return signals.astype(jnp.promote_types(signals.dtype, jnp.float32))


def _require_length(references: Array, signals: Array, subject: str) -> None:
    if references.shape[-1] != signals.shape[-1]:
        raise ValueError(
            f"the references have {references.shape[-1]} samples and {subject} "
            f"{signals.shape[-1]}: cut them to one length, with their starts aligned"
        )
