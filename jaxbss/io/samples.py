"""Plain samples on disk: those of a WAV file, or those that a decoder has given."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.content import Encoding
from jaxbss.io.formats import Fault, FileError
from jaxbss.limits import MAX_SAMPLE_RATE
from jaxbss.notes import Note
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.readers import AudioReader, as_float

MAX_FILE_CHANNELS = 1024
MAX_SPOOL_IN_MEMORY = 2**22


class Decoded(NamedTuple):
    reader: AudioReader
    lossy: bool
    time_reference: int | None = None
    notes: tuple[Note, ...] = ()


class Samples:
    """A reader of interleaved samples, from byte `start` of a file on."""

    def __init__(
        self, path: Path, file: IO[bytes], encoding: Encoding, start: int, n_samples: int
    ) -> None:
        self.n_channels, self.sample_rate = encoding.n_channels, encoding.sample_rate
        self.n_samples = n_samples
        self._path, self._file, self._encoding, self._start = path, file, encoding, start

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        frame_bytes = self._encoding.frame_bytes
        n_bytes = max(min(stop, self.n_samples) - start, 0) * frame_bytes
        try:
            self._file.seek(self._start + start * frame_bytes)
            data = self._file.read(n_bytes)
        except OSError as error:
            raise FileError.unreadable(self._path, error) from None
        if len(data) < n_bytes:
            raise FileError(self._path, "the file shrank while it was read. Try again.")
        return as_floats(data, self._encoding).reshape(-1, self.n_channels).T


class Spool:
    """Decoded samples in a temporary file, so that each is decoded once and any is at hand.

    Seeking in a lossy stream gives other samples than reading through it does.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = tempfile.SpooledTemporaryFile(MAX_SPOOL_IN_MEMORY, dir=scratch_folder())  # noqa: SIM115
        self._runs: list[Samples] = []

    def append(self, x: Float[np.ndarray, "samples channels"], sample_rate: int) -> None:
        run = self._run(x.shape[1], sample_rate)
        try:
            self._file.write(x.tobytes())
        except OSError as error:
            raise Fault(
                f"its decoded samples do not fit in {scratch_folder()} ({error.strerror}). "
                "Make room there, or name another folder in TMPDIR."
            ) from None
        run.n_samples += len(x)

    def take(self) -> list[Samples]:
        """What was appended since the last call, in runs of one rate and number of channels."""
        runs, self._runs = self._runs, []
        return runs

    def close(self) -> None:
        with suppress(OSError):  # a full disk, for samples that nobody wants any more
            self._file.close()

    def _run(self, n_channels: int, sample_rate: int) -> Samples:
        last = self._runs[-1] if self._runs else None
        if last is None or (last.n_channels, last.sample_rate) != (n_channels, sample_rate):
            require_plausible(n_channels, sample_rate)
            encoding = Encoding("=f", 4, n_channels, sample_rate)
            self._runs.append(Samples(self._path, self._file, encoding, self._file.tell(), 0))
        return self._runs[-1]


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


def as_floats(data: bytes, encoding: Encoding) -> Float[np.ndarray, " values"]:
    (order, kind), width = (encoding.kind[0], encoding.kind[1]), encoding.width
    wide = 1 << (width - 1).bit_length()
    if wide > width:
        # Read overlapping words with each sample in the high end, and clear the low end.
        spare = bytes(wide - width)
        padded = spare + data if order == "<" else data + spare
        words = np.ndarray(len(data) // width, f"{order}i{wide}", padded, strides=(width,))
        values = words & -(256 ** len(spare))
    else:
        values = np.frombuffer(data, f"{order}{kind}{width}")
        values = values << encoding.spare_bits if encoding.spare_bits else values
    with np.errstate(over="ignore", invalid="ignore"):
        x = values.astype(np.float32)
    if kind != "f":
        x *= 2.0 ** (1 - 8 * wide)
        x -= kind == "u"
    return x
