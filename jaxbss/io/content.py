"""A file's bytes, and the parts into which they fall."""

import os
import re
from typing import BinaryIO, NamedTuple, Protocol

from jaxbss.notes import Note

BYTES_PER_SEARCH = 2**22
LONGEST_MATCH = 64


class Encoding(NamedTuple):
    """Interleaved samples that need no decoder. `kind` is NumPy's: "<i", ">f", "<u" and so on."""

    kind: str
    width: int
    n_channels: int
    sample_rate: int
    spare_bits: int = 0  # at the high end of each sample

    @property
    def frame_bytes(self) -> int:
        return self.width * self.n_channels


class Part(NamedTuple):
    """One whole file among the bytes. Most files have one part; those joined by `cat` have more.

    Attributes:
        container: "flac", "ogg", "ffmpeg" for what only FFmpeg reads well, or "other".
        samples: the encoding, start and stop of plain samples, if the part holds such.
        repair: a place, and the bytes that must stand there for a decoder to read everything.
    """

    start: int
    stop: int
    container: str = "other"
    samples: tuple[Encoding, int, int] | None = None
    repair: tuple[int, bytes] | None = None
    time_reference: int | None = None
    notes: tuple[Note, ...] = ()


class Bytes(Protocol):
    def at(self, start: int, n_bytes: int) -> bytes:
        """Those of a file, or those ahead in a stream. Fewer mean the end."""


class Content:
    """The bytes of an open file, by slices. A memory map would crash if the file shrank."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.size = file.seek(0, os.SEEK_END)

    def at(self, start: int, n_bytes: int) -> bytes:
        self._file.seek(min(start, self.size))
        return self._file.read(max(min(n_bytes, self.size - start), 0))

    def find(self, pattern: re.Pattern[bytes], start: int, stop: int) -> int:
        """Where a short pattern first begins, from `start` on, or else `stop`."""
        step = 2**12
        while start < stop:
            if match := pattern.search(self.at(start, step + LONGEST_MATCH)):
                return min(start + match.start(), stop)
            start, step = start + step, min(2 * step, BYTES_PER_SEARCH)
        return stop
