"""Checks of a spectrogram that a user gives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxbss.linalg.numerics import zero_unless_finite
from jaxbss.planning.checks import require_finite, require_rows_first
from jaxbss.planning.options import require_channels

Spectrogram = Complex[Array, "channels bins frames"]


def checked_spectrogram(X: Spectrogram, takes_mono: bool = False) -> Spectrogram:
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
    return zero_unless_finite(X)


def require_finite_spectrogram(X: Any) -> None:
    """Values can be refused only where they are concrete."""
    if not isinstance(X, jax.core.Tracer):
        require_finite(np.asarray(X), column="frame")
