"""Stretches of a long signal: runs of flags, windows and cross-fades. NumPy only."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Signal = Float[np.ndarray, "*rows samples"]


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


class Window(NamedTuple):
    """It answers for `start` to `stop`, and sees `first` to `last`."""

    start: int
    stop: int
    first: int
    last: int


def windows(length: int, longest: int, context: int = 0) -> Iterator[Window]:
    """The fewest equal windows that tile `length`, and see at most `longest` with their context."""
    count = 1 if length <= longest else -(-length // (longest - 2 * context))
    for start, stop in pairwise(np.linspace(0, length, count + 1, dtype=int).tolist()):
        yield Window(start, stop, max(start - context, 0), min(stop + context, length))


class CrossFade:
    """Joins pieces that each run on a little into the next."""

    def __init__(self) -> None:
        self.tail: Signal = np.zeros(0, np.float32)  # what the last piece made of the next's start

    def join(self, piece: Signal, length: int) -> Signal:
        """The next `length` samples of the result. It fades `piece` in place."""
        fade_from(self.tail, piece)
        self.tail = piece[..., length:].copy()
        return piece[..., :length]


def fade_from(tail: Float[np.ndarray, "*rows n"], x: Signal) -> None:
    """Make `x` begin as `tail`, in place."""
    head = x[..., : tail.shape[-1]]
    head += (tail - head) * (1 - rise(tail.shape[-1]))


def rise(length: int) -> Float[np.ndarray, " length"]:
    """A smooth step from 0 to 1."""
    return np.sin(np.linspace(0, np.pi / 2, length, dtype=np.float32)) ** 2
