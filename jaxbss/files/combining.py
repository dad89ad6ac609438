"""Sources made of other sources: side by side, end to end, with gaps, or some channels of one."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from jaxtyping import Float, Int

from jaxbss.dsp.resampling import Resampled
from jaxbss.planning.notes import Note
from jaxbss.planning.sources import VALUES_PER_READ as VALUES_PER_READ
from jaxbss.planning.sources import Selected as Selected
from jaxbss.planning.sources import Source


class Placed:
    """Sources at one rate, each from a first channel and a first sample on, in silence."""

    def __init__(
        self, sources: Sequence[Source], rows: Sequence[int], starts: Sequence[int]
    ) -> None:
        self._places = list(zip(sources, rows, starts, strict=True))
        self.sample_rate = sources[0].sample_rate
        self.n_channels = max(row + source.n_channels for source, row, _ in self._places)
        self.n_samples = max(first + source.n_samples for source, _, first in self._places)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        """The float32 samples from `start` up to `stop` or the end, in a new array."""
        x = np.zeros((self.n_channels, max(min(stop, self.n_samples) - start, 0)), np.float32)
        for source, row, first in self._places:
            begin, end = max(start, first), min(stop, first + source.n_samples)
            if begin < end:
                # Resampling broken floats may overflow; callers refuse what is not finite.
                with np.errstate(over="ignore", invalid="ignore"):
                    part = source.read(begin - first, end - first)
                x[row : row + source.n_channels, begin - start : end - start] = part
        return x


class Spaced:
    """A source with a stretch of silence put in before some of its samples."""

    def __init__(
        self, source: Source, places: Int[np.ndarray, " gaps"], lengths: Int[np.ndarray, " gaps"]
    ) -> None:
        self._source, self._edges = source, np.concatenate([[0], places, [source.n_samples]])
        self._shifts = np.concatenate([[0], np.cumsum(lengths)])  # of each piece between edges
        self._starts = self._edges[:-1] + self._shifts
        self.n_channels, self.sample_rate = source.n_channels, source.sample_rate
        self.n_samples = source.n_samples + int(self._shifts[-1])

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        x = np.zeros((self.n_channels, max(min(stop, self.n_samples) - start, 0)), np.float32)
        first, last = np.searchsorted(self._starts, [start, stop], "right")
        for piece in range(first - 1, last):
            origin = start - int(self._shifts[piece])
            begin, end = self._edges[piece : piece + 2].clip(origin, origin + x.shape[1]).tolist()
            if begin < end:
                x[:, begin - origin : end - origin] = self._source.read(begin, end)
        return x


def at_one_rate(sources: Sequence[Source], what: str) -> tuple[list[Source], list[Note]]:
    """The sources at the highest of their rates, which loses no band of any."""
    *lower, rate = sorted({source.sample_rate for source in sources})
    message = (
        f"the {what} differ in sample rate: those at {' and '.join(map(str, lower))} Hz "
        f"were resampled to {rate} Hz."
    )
    return [_at_rate(source, rate) for source in sources], [Note("resampled", message)] * any(lower)


def first_rows(sources: Sequence[Source]) -> list[int]:
    """Where each source's channels begin when they stand side by side."""
    return [0, *accumulate(source.n_channels for source in sources[:-1])]


def end_to_end(sources: Sequence[Source]) -> tuple[Source, list[Note]]:
    """One source after another, with as many channels as the widest has."""
    if len(sources) == 1:
        return sources[0], []
    sources, notes = at_one_rate(sources, "parts of the file")
    if len(counts := sorted({source.n_channels for source in sources})) > 1:
        message = f"parts of the file have only {counts[0]} of its {counts[-1]} channels"
        notes.append(Note("padded", f"{message}; silence fills in."))
    starts = [0, *accumulate(source.n_samples for source in sources[:-1])]
    return Placed(sources, [0] * len(sources), starts), notes


def _at_rate(source: Source, rate: int) -> Source:
    if source.sample_rate == rate:
        return source
    n_samples = -(-source.n_samples * rate // source.sample_rate)
    return Resampled(source, source.sample_rate / rate, 0, n_samples, rate)
