"""Anything that gives a recording's samples stretch by stretch."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jaxbss.planning.checks import require_waveform

VALUES_PER_READ = 2**20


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

    def __init__(self, x: Float[np.ndarray, "channels samples"], sample_rate: Any) -> None:
        self._x, self.sample_rate = x, sample_rate
        self.n_channels, self.n_samples = x.shape

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        return as_float(self._x[:, start:stop], np.dtype(np.float32))


@contextmanager
def spooled(blocks: Iterable[Any], sample_rate: float) -> Iterator[Any]:
    """Blocks that come only once, as a source in a temporary file."""
    n_channels = n_samples = 0
    with tempfile.TemporaryFile() as file:
        for index, block in enumerate(map(np.asarray, blocks)):
            if block.ndim != 2 or (index and len(block) != n_channels):
                expected = f"({n_channels or 'channels'}, samples)"
                raise ValueError(
                    f"expected blocks of {expected}, but block {index} is {block.shape}"
                )
            require_waveform(block[:, :0] if index else block)
            file.write(as_float(block, np.dtype(np.float32)).T.tobytes())
            n_channels, n_samples = len(block), n_samples + block.shape[1]
        if not n_samples:
            raise ValueError("the blocks hold no samples: an iterator can be used only once")

        def read(start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
            file.seek(4 * n_channels * start)
            data = np.frombuffer(file.read(4 * n_channels * (stop - start)), np.float32)
            return data.reshape(-1, n_channels).T.copy()

        yield SimpleNamespace(
            n_channels=n_channels, n_samples=n_samples, sample_rate=sample_rate, read=read
        )


def as_float(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy, unscaled. Unsigned integers have their silence at half the range."""
    offset = (np.iinfo(x.dtype).max + 1) // 2 if x.dtype.kind == "u" else 0
    with np.errstate(over="ignore"):
        return x.astype(dtype) - dtype.type(offset)


class Selected:
    """Some channels of a source. The others never take much memory."""

    def __init__(self, source: Source, channels: Sequence[int]) -> None:
        self._source, self._channels = source, list(channels)
        self.n_channels, self.n_samples = len(channels), source.n_samples
        self.sample_rate = source.sample_rate

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        x = np.empty((self.n_channels, max(min(stop, self.n_samples) - start, 0)), np.float32)
        step = VALUES_PER_READ // self._source.n_channels
        for first in range(0, x.shape[1], step):
            part = self._source.read(start + first, min(start + first + step, stop))
            x[:, first : first + step] = part[self._channels]
        return x


class Muted:
    """A source with zeros in place of some channels."""

    def __init__(self, source: Source, channels: Sequence[int]) -> None:
        self._source, self._channels = source, list(channels)
        self.n_channels, self.n_samples = source.n_channels, source.n_samples
        self.sample_rate = source.sample_rate

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        x = self._source.read(start, stop)
        x[self._channels] = 0
        return x


def read_padded(source: Source, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
    """Any stretch, with zeros before the source's start and after its end."""
    x = np.zeros((source.n_channels, stop - start), np.float32)
    first, last = max(start, 0), min(stop, source.n_samples)
    if first < last:
        part = source.read(first, last)
        x[:, first - start :][:, : part.shape[1]] = part
    return x
