"""Readers of samples on disk, and of other readers: side by side, end to end, or with gaps."""

import os
import tempfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.encodings import as_floats
from jaxbss.io.formats import Encoding, Fault, reading
from jaxbss.limits import MAX_SAMPLE_RATE
from jaxbss.notes import Note
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.readers import AudioReader, as_float
from jaxbss.signal.resampling import at_rate

MAX_FILE_CHANNELS = 1024
MAX_SPOOL_IN_MEMORY = 2**22


class Decoded(NamedTuple):
    """The sound of a file, or of one of its parts or tracks."""

    reader: AudioReader
    lossy: bool = False
    time_reference: int | None = None
    notes: tuple[Note, ...] = ()


class Samples:
    """A reader of interleaved samples, from byte `start` of a file on."""

    def __init__(
        self, path: Path, file: IO[bytes], encoding: Encoding, start: int, n_samples: int
    ) -> None:
        self.n_channels, self.sample_rate = encoding.n_channels, encoding.sample_rate
        self.n_samples = n_samples
        self._path, self._file, self.encoding, self._start = path, file, encoding, start

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        frame_bytes = self.encoding.frame_bytes
        n_bytes = max(min(stop, self.n_samples) - start, 0) * frame_bytes
        with reading(self._path):
            self._file.seek(self._start + start * frame_bytes)
            data = self._file.read(n_bytes)
            if len(data) < n_bytes:
                raise Fault("the file shrank while it was read. Try again.")
        return as_floats(data, self.encoding).reshape(-1, self.n_channels).T


class Spool:
    """Decoded samples in a temporary file, so that each is decoded once and any is at hand.

    Seeking in a lossy stream gives other samples than reading through it does.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = tempfile.SpooledTemporaryFile(MAX_SPOOL_IN_MEMORY, dir=scratch_folder())  # noqa: SIM115
        self._runs: list[Samples] = []

    def append(self, x: Float[np.ndarray, "samples channels"], sample_rate: int) -> None:
        encoding = Encoding("=f", 4, x.shape[1], sample_rate)
        if not self._runs or self._runs[-1].encoding != encoding:
            require_plausible(x.shape[1], sample_rate)
            self._runs.append(Samples(self._path, self._file, encoding, self._file.tell(), 0))
        try:
            self._file.write(x.tobytes())
        except OSError as error:
            raise Fault(
                f"its decoded samples do not fit in {scratch_folder()} ({error.strerror}). "
                "Make room there, or name another folder in TMPDIR."
            ) from None
        self._runs[-1].n_samples += len(x)

    def take(self) -> Decoded | None:
        """What was appended since the last call, if anything was."""
        runs, self._runs = self._runs, []
        return end_to_end([Decoded(run) for run in runs]) if runs else None

    def close(self) -> None:
        with suppress(OSError):  # a full disk, for samples that nobody wants any more
            self._file.close()


@contextmanager
def spooled(blocks: Iterable[Any], sample_rate: Any) -> Iterator[AudioReader]:
    """A user's blocks, which come only once, as a reader of a temporary file."""
    n_channels = n_samples = 0
    with tempfile.TemporaryFile(dir=(folder := scratch_folder())) as file:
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
        yield Samples(Path(folder), file, Encoding("=f", 4, n_channels, sample_rate), 0, n_samples)


def scratch_folder() -> str:
    """A temporary folder, on disk if possible: many systems keep /tmp in memory."""
    on_disk = "/var/tmp"
    is_free = os.name == "posix" and "TMPDIR" not in os.environ and os.access(on_disk, os.W_OK)
    return on_disk if is_free else tempfile.gettempdir()


def require_plausible(n_channels: int, sample_rate: int) -> None:
    if not (0 < n_channels <= MAX_FILE_CHANNELS and 0 < sample_rate <= MAX_SAMPLE_RATE):
        raise Fault(
            f"its header states {n_channels:,} channels at a sample rate of {sample_rate:,} Hz; "
            f"the most that can be read are {MAX_FILE_CHANNELS} and {MAX_SAMPLE_RATE:,} Hz. "
            "Check the file, or export it again."
        )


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


def end_to_end(parts: Sequence[Decoded]) -> Decoded:
    """One after another, with as many channels as the widest has."""
    if len(parts) == 1:
        return parts[0]
    readers, differences = at_one_rate([part.reader for part in parts], "parts of the file")
    if len(counts := sorted({reader.n_channels for reader in readers})) > 1:
        message = f"parts of the file have only {counts[0]} of its {counts[-1]} channels"
        differences.append(Note("padded", f"{message}; silence fills in."))
    starts = [0, *accumulate(reader.n_samples for reader in readers[:-1])]
    notes = (*(note for part in parts for note in part.notes), *differences)
    reader = Placed(readers, [0] * len(readers), starts)
    return Decoded(reader, any(part.lossy for part in parts), parts[0].time_reference, notes)
