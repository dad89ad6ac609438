"""Moving averages, and runs of flags."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.numerics import total


def averaged(x: Float[Any, "*shape"], width: int, axis: int = -1) -> Float[Any, "*shape"]:
    """The mean over an odd number of neighbours, mirrored at the ends."""
    xp, length, axis = namespace(x), x.shape[axis], axis % x.ndim
    margins = [(width // 2,) * 2 if one == axis else (0, 0) for one in range(x.ndim)]
    padded, before = xp.pad(x, margins, "symmetric"), (slice(None),) * axis
    return total(padded[*before, k : k + length] for k in range(width)) * (1 / width)


def runs(flags: Bool[np.ndarray, " n"], gap: int = 0, least: int = 1) -> Int[np.ndarray, "runs 2"]:
    """Each run's start and stop, with gaps of up to `gap` closed and then short runs dropped."""
    starts, stops = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    apart = np.flatnonzero(starts[1:] - stops[:-1] > gap)
    found = np.stack(
        [np.append(starts[:1], starts[apart + 1]), np.append(stops[apart], stops[-1:])]
    )
    return found.T[found[1] - found[0] >= least]


def flagged(spans: Int[np.ndarray, "runs 2"], length: int) -> Bool[np.ndarray, " length"]:
    """The inverse of `runs`. Spans may overlap, and reach past the ends."""
    flags = np.zeros(length, bool)
    for start, stop in spans.clip(0):
        flags[start:stop] = True
    return flags
