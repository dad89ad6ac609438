"""Refusals of a user's waveforms, spectrograms and masks. Those of waveforms import no JAX."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from jaxbss.kernels.programs import is_traced
from jaxbss.limits import MAX_CHANNELS
from jaxbss.notes import Channels, Message
from jaxbss.options import require_channels

FEW_ROWS = 8  # so many are never taken for samples
ROUNDING = 1e-3  # by which a mask in half precision may pass its bound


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
    if x.shape[1] == 1 and x.shape[0] > FEW_ROWS:
        require_channels(1)
    require_rows_first(x.shape)


def require_rows_first(shape: tuple[int, ...], axes: str = "(channels, samples)") -> None:
    """Refuse what looks transposed. Rows that could be channels must be the longest axis for it."""
    rows, *others = shape
    if rows > FEW_ROWS and 0 < (min if rows > MAX_CHANNELS else max)(others) < rows:
        raise ValueError(f"expected {axes}, but got {shape}: transpose it, as x.T")


def require_finite(
    x: Inexact[np.ndarray, "rows ... columns"],
    row: str = "channel",
    column: str = "sample",
    *,
    start: int = 0,
    sample_rate: float | None = None,
) -> None:
    """Name the earliest NaN or infinity. `x` may be the part from `start` of something longer."""
    finite = np.isfinite(x)
    if not finite.all():
        at, *place = np.unravel_index(np.moveaxis(finite, -1, 0).argmin(), np.roll(x.shape, 1))
        time = f" ({(start + at) / sample_rate:.3f} s)" if sample_rate else ""
        where = Message(f"{column} {start + at}{time} of {row} ", Channels([int(place[0])]))
        cure = "cut out or repair every NaN or infinite value, for example with numpy.nan_to_num"
        raise ValueError(Message(where, f" is {x[*place, at]}: {cure}"))


def require_spectrogram(X: Any, takes_mono: bool = False) -> None:
    """For a public function. Values can be refused only where they are concrete."""
    if not hasattr(X, "shape"):
        raise ValueError(f"expected an array from jaxbss.stft, but got a {type(X).__name__}")
    require_spectrogram_shape(X := X if is_traced(X) else np.asarray(X), takes_mono)
    # The view is far faster to test than complex numbers are.
    if not is_traced(X) and not np.isfinite(np.ravel(X).view(X.real.dtype)).all():
        require_finite(X, column="frame")


def require_spectrogram_shape(X: Any, takes_mono: bool = False) -> None:
    if not np.iscomplexobj(X):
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


def checked_masks(
    masks: Any, X: Any, name: str = "masks", count: int | None = None, most: float | None = None
) -> Float[Any, "sources #bins #frames"]:
    """Refuse masks that do not suit X, or are not `count` many, or pass `most`."""
    masks, shape = masks if hasattr(masks, "dtype") else np.asarray(masks), X.shape[1:]
    fits = masks.ndim == 3 and all(
        n in (1, m) for n, m in zip(masks.shape[1:], shape, strict=False)
    )
    if not fits or not len(masks) or count not in (None, len(masks)) or np.iscomplexobj(masks):
        raise ValueError(
            f"expected real {name} of (sources, bins, frames) = ({count or 'n'}, {shape[0]}, "
            f"{shape[1]}), but got {masks.dtype} {masks.shape}: give one source as mask[None], "
            "and a batch by jax.vmap"
        )
    if is_traced(masks):
        return masks
    lowest, highest = (values := np.asarray(masks)).min(), values.max()
    if not (lowest >= 0 and highest <= (most or np.inf) + ROUNDING and np.isfinite(highest)):
        raise ValueError(
            f"{name} must be finite and from 0 to {most or 'any size'}, but they go from "
            f"{lowest:.3g} to {highest:.3g}: put a network's output through a sigmoid"
        )
    return masks
