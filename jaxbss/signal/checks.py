"""Checks of a recording's shape and values, which need only NumPy."""

from typing import Any

import numpy as np
from jaxtyping import Inexact

from jaxbss.limits import MAX_CHANNELS
from jaxbss.notes import Channels, Message
from jaxbss.options import require_channels

FEW_ROWS = 8  # so many are never taken for samples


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
