"""Checks of the spectrogram and the key that an algorithm is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbss.linalg.numerics import zero_unless_finite
from jaxbss.planning.checks import require_finite, require_rows_first
from jaxbss.planning.options import require_channels
from jaxbss.spatial.whitening import Spectrogram


def checked_spectrogram(X: Spectrogram) -> Spectrogram:
    if not jnp.iscomplexobj(X):
        raise ValueError(
            f"expected a complex spectrogram from jaxbss.stft, but got {X.dtype}: "
            "magnitudes and waveforms lack the phases that separation needs"
        )
    if X.ndim == 2:
        require_channels(1)
    if X.ndim != 3 or 0 in X.shape:
        raise ValueError(
            f"expected (channels, bins, frames), but got {X.shape}: use jax.vmap for a batch"
        )
    require_rows_first(X.shape, "(channels, bins, frames)")
    require_channels(len(X))
    return zero_unless_finite(X)


def require_finite_spectrogram(X: Spectrogram) -> None:
    """Values can be refused only where they are concrete."""
    if not isinstance(X, jax.core.Tracer):
        require_finite(np.asarray(X), column="frame")


def require_key(key: Any) -> None:
    dtype = getattr(key, "dtype", np.dtype(object))
    is_raw_key = dtype == np.uint32 and key.ndim == 1
    if not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or is_raw_key):
        raise ValueError("expected a random key, not a seed: write jax.random.key(seed)")
