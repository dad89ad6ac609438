"""Anything that gives a recording's samples stretch by stretch."""

from typing import Protocol

import numpy as np
from jaxtyping import Float


class Source(Protocol):
    """A read may cost a decoding from the beginning if it starts before the previous one did."""

    @property
    def n_channels(self) -> int: ...
    @property
    def n_samples(self) -> int: ...
    @property
    def sample_rate(self) -> int: ...

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        """The float32 samples from `start` up to `stop` or the end, in a new array."""


class InMemory:
    """An array as a source."""

    def __init__(self, x: Float[np.ndarray, "channels samples"], sample_rate: int) -> None:
        self._x, self.sample_rate = x, sample_rate
        self.n_channels, self.n_samples = x.shape

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        return self._x[:, start:stop].astype(np.float32)


def read_padded(source: Source, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
    """Any stretch, with zeros before the source's start and after its end."""
    x = np.zeros((source.n_channels, stop - start), np.float32)
    first, last = max(start, 0), min(stop, source.n_samples)
    if first < last:
        part = source.read(first, last)
        x[:, first - start :][:, : part.shape[1]] = part
    return x
