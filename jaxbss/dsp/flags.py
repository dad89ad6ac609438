"""Runs of flags. NumPy only."""

import numpy as np
from jaxtyping import Bool, Int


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
