"""Checks of a spectrogram that a user gives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbss.linalg import small
from jaxbss.linalg.numerics import peak, sounding, zero_unless_finite
from jaxbss.planning.checks import require_finite, require_rows_first
from jaxbss.planning.options import require_channels

Spectrogram = Complex[Array, "channels bins frames"]

ROUNDING = 1e-3  # by which a mask in half precision may pass its bound


def checked_spectrogram(X: Spectrogram) -> Spectrogram:
    """For traced code, where a value that is not finite gives silence."""
    _require_shape(X, takes_mono=False)
    return zero_unless_finite(X)


def at_unit_peak(X: Spectrogram) -> tuple[Spectrogram, Float[Array, ""], Float[Array, " frames"]]:
    """`zero_unless_finite`, `peak` and `sounding` in one pass: X over its peak, and those two."""
    fixed = jax.lax.stop_gradient(X)
    peaks = jnp.maximum(abs(fixed.real), abs(fixed.imag)).max((0, 1))
    is_finite = jnp.isfinite(peaks).all()
    level = peak(peaks := jnp.where(is_finite, peaks, 0))
    frames = sounding(peaks[None, None] / level)
    return small.scaled(jnp.where(is_finite, X, 0), 1 / level), level, frames


def require_spectrogram(X: Any, takes_mono: bool = False) -> None:
    """For a public function. Values can be refused only where they are concrete."""
    if isinstance(X, jax.core.Tracer):
        _require_shape(X, takes_mono)
    elif not hasattr(X, "shape"):
        raise ValueError(f"expected an array from jaxbss.stft, but got a {type(X).__name__}")
    else:
        _require_shape(X := np.asarray(X), takes_mono)
        if not np.isfinite(np.ravel(X).view(X.real.dtype)).all():  # far faster than on complex
            require_finite(X, column="frame")


def _require_shape(X: Any, takes_mono: bool) -> None:
    if not jnp.iscomplexobj(X):
        raise ValueError(
            f"expected a complex spectrogram from jaxbss.stft, but got {X.dtype}: "
            "magnitudes and waveforms lack the phases that separation needs"
        )
    if X.ndim == 2 and not takes_mono:
        require_channels(1)
    if X.ndim != 3 or 0 in X.shape:
        raise ValueError(
            f"expected (channels, bins, frames), but got {X.shape}: use jax.vmap for a batch"
        )
    require_rows_first(X.shape, "(channels, bins, frames)")
    require_channels(max(len(X), 2 * takes_mono))


def as_weights(masks: Array, like: Array) -> Float[Array, "sources #bins #frames"]:
    """In the type of `like`. Traced values cannot be refused, so one that is not finite is 0."""
    return jnp.where(jnp.isfinite(masks := masks.astype(like.dtype)), masks, 0)


def checked_masks(
    masks: Any, X: Any, name: str = "masks", count: int | None = None, most: float | None = None
) -> Float[Array, "sources #bins #frames"]:
    """Refuse masks that do not suit X, or are not `count` many, or pass `most`."""
    masks, shape = masks if hasattr(masks, "dtype") else np.asarray(masks), X.shape[1:]
    fits = masks.ndim == 3 and all(
        n in (1, m) for n, m in zip(masks.shape[1:], shape, strict=False)
    )
    if not fits or not len(masks) or count not in (None, len(masks)) or jnp.iscomplexobj(masks):
        raise ValueError(
            f"expected real {name} of (sources, bins, frames) = ({count or 'n'}, {shape[0]}, "
            f"{shape[1]}), but got {masks.dtype} {masks.shape}: give one source as mask[None], "
            "and a batch by jax.vmap"
        )
    if isinstance(masks, jax.core.Tracer):
        return masks
    lowest, highest = (values := np.asarray(masks)).min(), values.max()
    if not (lowest >= 0 and highest <= (most or np.inf) + ROUNDING and np.isfinite(highest)):
        raise ValueError(
            f"{name} must be finite and from 0 to {most or 'any size'}, but they go from "
            f"{lowest:.3g} to {highest:.3g}: put a network's output through a sigmoid"
        )
    return masks
