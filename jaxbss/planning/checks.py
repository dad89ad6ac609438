"""Checks of a recording's shape and values, which need only NumPy."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbss.planning.notes import SeparationWarning
from jaxbss.planning.options import require_channels


def require_waveform(x: Any) -> None:
    """Refuse all but real (channels, samples), from the shape and type alone."""
    if np.issubdtype(x.dtype, np.complexfloating) or x.dtype.kind in "bOSUMm":
        raise ValueError(f"expected real samples (channels, samples), but got {x.dtype}")
    if x.ndim == 0:
        raise ValueError("expected (channels, samples), but got a number: the recording goes first")
    if x.ndim == 1:
        require_channels(1)
    if x.ndim != 2:
        raise ValueError(
            f"expected (channels, samples), but got {x.shape}: "
            "for several recordings use jaxbss.separate_batch or jax.vmap"
        )
    if x.shape[0] > max(x.shape[1], 8) and x.shape[1] > 0:
        if x.shape[1] == 1:
            require_channels(1)
        raise ValueError(f"expected (channels, samples), but got {x.shape}: transpose it, as x.T")


def require_finite(x: Float[np.ndarray, "channels samples"]) -> None:
    bad = ~np.isfinite(x)
    if bad.any():
        sample = int(bad.any(0).argmax())
        channel = int(bad[:, sample].argmax())
        raise ValueError(
            f"sample {sample} of channel {channel} is {x[channel, sample]} "
            f"({bad.sum()} such in all): repair them, for example with numpy.nan_to_num"
        )


def warn(message: str) -> None:
    warnings.warn(message, SeparationWarning, stacklevel=4)
