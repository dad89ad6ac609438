"""Readers made of other readers: side by side, end to end, or with gaps."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from jaxtyping import Float

from jaxbss.notes import Note
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.resampling import at_rate


class Placed:
    """Readers at one rate, each from a first channel and a first sample on, in silence.

    With `spans`, only that stretch of each is heard, at the time that it has in the whole.
    """

    def __init__(
        self,
        readers: Sequence[AudioReader],
        rows: Sequence[int],
        starts: Sequence[int],
        spans: Sequence[tuple[int, int]] = (),
    ) -> None:
        spans = spans or [(0, reader.n_samples) for reader in readers]
        pieces = zip(spans, starts, rows, readers, strict=True)
        # In order, so that a read finds its pieces among thousands.
        self._pieces = sorted(
            ((at + begin, at + end, at, row, reader) for (begin, end), at, row, reader in pieces),
            key=lambda piece: piece[0],
        )
        self._reached = list(accumulate((piece[1] for piece in self._pieces), max))
        self.n_channels = max(row + reader.n_channels for *_, row, reader in self._pieces)
        self.n_samples, self.sample_rate = self._reached[-1], readers[0].sample_rate

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        x = np.zeros((self.n_channels, max(min(stop, self.n_samples) - start, 0)), np.float32)
        first = bisect_right(self._reached, start)
        last = bisect_left(self._pieces, stop, key=lambda piece: piece[0])
        for begin, end, at, row, reader in self._pieces[first:last]:
            if (begin := max(begin, start)) < (end := min(end, stop)):
                # Resampling broken floats may overflow; callers refuse what is not finite.
                with np.errstate(over="ignore", invalid="ignore"):
                    part = reader.read(begin - at, end - at)
                x[row : row + reader.n_channels, begin - start : end - start] = part
        return x


def spaced(reader: AudioReader, places: Sequence[int], lengths: Sequence[int]) -> AudioReader:
    """With a stretch of silence put in before some of its samples."""
    shifts, spans = [0, *accumulate(lengths)], list(pairwise([0, *places, reader.n_samples]))
    return Placed([reader] * len(spans), [0] * len(spans), shifts, spans) if places else reader


def at_one_rate(readers: Sequence[AudioReader], what: str) -> tuple[list[AudioReader], list[Note]]:
    """The readers at the highest of their rates, which loses no band of any."""
    *lower, rate = sorted({reader.sample_rate for reader in readers})
    message = (
        f"the {what} differ in sample rate: those at {' and '.join(map(str, lower))} Hz "
        f"were resampled to {rate} Hz."
    )
    readers = [one if one.sample_rate == rate else at_rate(one, rate) for one in readers]
    return readers, [Note("resampled", message)] * any(lower)


def first_rows(readers: Sequence[AudioReader]) -> list[int]:
    """Where each reader's channels begin when they stand side by side."""
    return [0, *accumulate(reader.n_channels for reader in readers[:-1])]


def end_to_end(readers: Sequence[AudioReader]) -> tuple[AudioReader, list[Note]]:
    """One reader after another, with as many channels as the widest has."""
    if len(readers) == 1:
        return readers[0], []
    readers, notes = at_one_rate(readers, "parts of the file")
    if len(counts := sorted({reader.n_channels for reader in readers})) > 1:
        message = f"parts of the file have only {counts[0]} of its {counts[-1]} channels"
        notes.append(Note("padded", f"{message}; silence fills in."))
    starts = [0, *accumulate(reader.n_samples for reader in readers[:-1])]
    return Placed(readers, [0] * len(readers), starts), notes
