"""Anything that gives a recording's samples stretch by stretch."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

VALUES_PER_READ = 2**20


class AudioReader(Protocol):
    """Any stretch may be read, in any order."""

    n_channels: int
    n_samples: int
    sample_rate: int

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        """The float32 samples from `start` up to `stop` or the end, in a new array."""


class InMemory:
    """An array as a reader."""

    def __init__(self, x: Float[np.ndarray, "channels samples"], sample_rate: Any) -> None:
        self._x, self.sample_rate = x, sample_rate
        self.n_channels, self.n_samples = x.shape

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        return as_float(self._x[:, start:stop], np.dtype(np.float32))


def as_float(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy, unscaled. Unsigned integers have their silence at half the range."""
    offset = (np.iinfo(x.dtype).max + 1) // 2 if x.dtype.kind == "u" else 0
    with np.errstate(over="ignore"):
        return x.astype(dtype) - dtype.type(offset)


class Selected:
    """Some channels of a reader. The others never take much memory."""

    def __init__(self, reader: AudioReader, channels: Sequence[int]) -> None:
        self._reader, self._channels = reader, list(channels)
        self.n_channels, self.n_samples = len(channels), reader.n_samples
        self.sample_rate = reader.sample_rate

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        x = np.empty((self.n_channels, max(min(stop, self.n_samples) - start, 0)), np.float32)
        step = VALUES_PER_READ // self._reader.n_channels
        for first in range(0, x.shape[1], step):
            part = self._reader.read(start + first, min(start + first + step, stop))
            x[:, first : first + step] = part[self._channels]
        return x


class Muted:
    """A reader with zeros in place of some channels."""

    def __init__(self, reader: AudioReader, channels: Sequence[int]) -> None:
        self._reader, self._channels = reader, list(channels)
        self.n_channels, self.n_samples = reader.n_channels, reader.n_samples
        self.sample_rate = reader.sample_rate

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        x = self._reader.read(start, stop)
        x[self._channels] = 0
        return x


def read_padded(
    reader: AudioReader, start: int, stop: int
) -> Float[np.ndarray, "channels samples"]:
    """Any stretch, with zeros before the reader's start and after its end."""
    x = np.zeros((reader.n_channels, stop - start), np.float32)
    first, last = max(start, 0), min(stop, reader.n_samples)
    if first < last:
        part = reader.read(first, last)
        x[:, first - start :][:, : part.shape[1]] = part
    return x


def blocks_of(reader: AudioReader, length: int) -> Iterator[Float[np.ndarray, "channels samples"]]:
    """Consecutive blocks of one length, but for the last."""
    end = reader.n_samples
    return (reader.read(start, min(start + length, end)) for start in range(0, end, length))


def duration(reader: AudioReader) -> float:
    return reader.n_samples / reader.sample_rate
