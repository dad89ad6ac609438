"""Writing sources block by block: to a file each, or to one stream of no known length.

The same samples always give the same bytes.
"""

import errno
import os
import shutil
import stat
import struct
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float

from jaxbss.io.archive import atomic_write
from jaxbss.io.encodings import as_bytes
from jaxbss.io.formats import FORMATS, STREAM_FORMATS, Encoding, Format, require_writable
from jaxbss.notes import Note

FLOAT = np.dtype("<f4")
SAMPLES_PER_BLOCK = 2**18
# A WAV file states its size in 32 bits, header included.
MAX_WAV_BYTES = 2**32 - 1024
CLIPPED = "a source is above full scale, and was clipped. --format wav or f32le keeps it whole"
TOO_LONG = (
    "the output has passed 4 GB, where many readers of a WAV stream stop. "
    "Write to a file with -o, which then becomes RF64, or use a raw --format"
)


class SourceWriter:
    """Takes the sources in consecutive blocks. `notes` is set once the files are whole."""

    def __init__(self, files: Sequence[IO[bytes]]) -> None:
        self._files = files
        self.n_samples = 0
        self.lowest = self.highest = 0.0
        self.notes: tuple[Note, ...] = ()

    def append(self, sources: Float[np.ndarray, "sources samples"]) -> None:
        """Add one row to each file."""
        sources = np.ascontiguousarray(sources, FLOAT)
        for file, source in zip(self._files, sources, strict=True):
            file.write(source.data)
        self.n_samples += sources.shape[1]
        self.lowest = float(sources.min(initial=self.lowest))
        self.highest = float(sources.max(initial=self.highest))


@contextmanager
def source_writer(
    paths: Sequence[Path],
    n_samples: int,
    sample_rate: int,
    format: str = "wav",
    time_reference: int | None = None,
) -> Iterator[SourceWriter]:
    """Write a mono file of `n_samples` to each path. Raises `OSError` if the disk refuses.

    Integer formats wait on disk as floats until the peak is known, so that one gain serves all.
    """
    require_writable(format, sample_rate)
    form = FORMATS[format]
    n_integer_bytes = 0 if form.is_float else form.bits // 8
    _require_room(paths[0].parent, n_samples * (FLOAT.itemsize * len(paths) + n_integer_bytes))
    encoding = form.encoding(1, sample_rate)
    with ExitStack() as stack:
        # Not even a killed run leaves half a file under the name of a whole one.
        temporaries = [stack.enter_context(atomic_write(path)) for path in paths]
        files: list[IO[bytes]] = [stack.enter_context(path.open("wb")) for path in temporaries]
        if form.suffix == ".wav":
            for file in files:
                file.write(_wav_header(encoding, n_samples, time_reference))
        floats = files
        if not form.is_float:
            floats = [stack.enter_context(tempfile.TemporaryFile(dir=p.parent)) for p in paths]
        writer = SourceWriter(floats)
        yield writer
        if writer.n_samples != n_samples:
            raise RuntimeError(f"{writer.n_samples} samples were written, of {n_samples}")
        gain, writer.notes = _gain(form, writer.lowest, writer.highest)
        for file, waiting in zip(files, () if form.is_float else floats, strict=False):
            blocks = _scaled(waiting, gain)
            if form.suffix == ".flac":
                _write_flac(file, blocks, sample_rate, time_reference)
            else:
                file.writelines(as_bytes(block, encoding)[0] for block in blocks)
                file.write(bytes(file.tell() % 2))
            waiting.close()


def _gain(form: Format, lowest: float, highest: float) -> tuple[float, tuple[Note, ...]]:
    """The gain at which no source clips, and a note if any is above full scale."""
    largest = 1 if form.is_float else 1 - 2.0 ** (1 - form.bits)
    excess = max(-lowest, highest / largest)
    if excess <= 1:
        return 1, ()
    decibels = f"{max(20 * np.log10(excess), 0.1):.1f} dB"
    if form.is_float:
        message = (
            f"a source peaks {decibels} above full scale. Its file holds that unclipped; "
            "lower the volume to play or convert it."
        )
        return 1, (Note("above-full-scale", message),)
    message = (
        f"all outputs were turned down by {decibels}, or one would clip at {form.bits} bits. "
        "--format wav keeps the level."
    )
    return 1 / excess, (Note("turned-down", message),)


def _scaled(floats: IO[bytes], gain: float) -> Iterator[Float[np.ndarray, " samples"]]:
    floats.seek(0)
    while block := floats.read(SAMPLES_PER_BLOCK * FLOAT.itemsize):
        yield np.frombuffer(block, FLOAT).astype(float) * gain


def _write_flac(
    file: IO[bytes], blocks: Iterable[Float[np.ndarray, " samples"]], rate: int, time: int | None
) -> None:
    # libsndfile cannot write a tag of our choice.
    import av

    with av.open(file, "w", "flac", container_options={"fflags": "+bitexact"}) as container:
        if time is not None:
            container.metadata["TIME_REFERENCE"] = str(time)
        stream = container.add_stream("flac", rate, layout="mono", format="s32")
        for block in blocks:
            words = np.rint(block[None] * 2**23).astype("<i4") << 8  # it keeps the high 24 bits
            frame = av.AudioFrame.from_ndarray(words, "s32", "mono")
            frame.sample_rate = rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def _wav_header(
    encoding: Encoding, n_samples: int | None, time_reference: int | None, may_grow: bool = False
) -> bytes:
    """All that comes before the samples. libsndfile would put the time of day in it.

    One that `may_grow` keeps room to become RF64 in place, as EBU Tech 3306 lays down.
    """

    def chunk(name: bytes, layout: str, *values: int) -> bytes:
        return struct.pack(f"<4sI{layout}", name, struct.calcsize(f"<{layout}"), *values)

    width, rate, unknown = encoding.frame_bytes, encoding.sample_rate, 2**32 - 1
    fields = (encoding.n_channels, rate, rate * width, width, 8 * encoding.width)
    if encoding.kind == "<f":
        chunks = chunk(b"fmt ", "HHIIHH2x", 3, *fields)
        chunks += chunk(b"fact", "I", unknown if n_samples is None else min(n_samples, unknown))
    else:
        chunks = chunk(b"fmt ", "HHIIHH", 1, *fields)
    if time_reference is not None:
        chunks += chunk(b"bext", "338xQH254x", time_reference, 1)
    room = chunk(b"JUNK", "28x") * may_grow
    if n_samples is None:
        return b"RIFF\xff\xff\xff\xffWAVE" + room + chunks + b"data\xff\xff\xff\xff"
    n_bytes = width * n_samples
    size = len(b"WAVE") + len(chunks) + len(b"datasize") + n_bytes + n_bytes % 2
    if n_bytes <= MAX_WAV_BYTES:
        start = struct.pack("<4sI4s", b"RIFF", size + len(room), b"WAVE")
        return start + room + chunks + struct.pack("<4sI", b"data", n_bytes)
    sizes = chunk(b"ds64", "QQQ4x", size + 36, n_bytes, n_samples)
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks + b"data\xff\xff\xff\xff"


def _require_room(folder: Path, n_bytes: int) -> None:
    disk = shutil.disk_usage(folder)
    # Some network file systems report no size at all.
    if disk.total and disk.free < n_bytes:
        sizes = f"{n_bytes / 1e6:,.1f} MB needed, {disk.free / 1e6:,.1f} MB free"
        raise OSError(errno.ENOSPC, f"the disk is full: {sizes}")


class StreamWriter:
    """Writes each block at once. `finish` may be called from another thread.

    A reader that has left raises `BrokenPipeError`, on every system.
    """

    def __init__(self, descriptor: int, format: str, n_channels: int, sample_rate: int) -> None:
        self._encoding = STREAM_FORMATS[format].encoding(n_channels, sample_rate)
        self._descriptor, self._is_wav = descriptor, format.startswith("wav")
        self._lock, self._n_samples, self._is_finished = threading.RLock(), 0, False
        self._can_restate = self._is_wav and _is_at_start_of_file(descriptor)
        self.warnings: set[str] = set()
        self._write(self._header(None))

    def write(self, sources: Float[np.ndarray, "sources samples"]) -> None:
        data, was_clipped = as_bytes(np.asarray(sources, FLOAT).T, self._encoding)
        self.warnings.update([CLIPPED] * was_clipped)
        with self._lock:
            if not self._is_finished:
                self._write(data)
                self._n_samples += sources.shape[1]
        if self._is_wav and not self._can_restate and self._n_bytes > MAX_WAV_BYTES:
            self.warnings.add(TOO_LONG)

    def finish(self) -> None:
        """Take no more blocks, and state the length if the stream went to a file of its own."""
        # A write to a pipe may be stuck, but then there is nothing to restate.
        if not self._lock.acquire(timeout=10 if self._can_restate else 0):
            return
        with suppress(OSError):
            if self._can_restate and not self._is_finished:
                header = self._header(self._n_samples)
                os.lseek(self._descriptor, 0, os.SEEK_SET)
                self._write(header)
                # A full disk may have left part of a block.
                os.ftruncate(self._descriptor, len(header) + self._n_bytes)
                os.lseek(self._descriptor, 0, os.SEEK_END)
                self._write(bytes(self._n_bytes % 2))
        self._is_finished = True
        self._lock.release()

    @property
    def _n_bytes(self) -> int:
        return self._n_samples * self._encoding.frame_bytes

    def _header(self, n_samples: int | None) -> bytes:
        return _wav_header(self._encoding, n_samples, None, self._can_restate) * self._is_wav

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError as error:
            # Windows reports a closed pipe as EINVAL.
            if error.errno == errno.EINVAL and not _is_regular_file(self._descriptor):
                raise BrokenPipeError(errno.EPIPE, "the reader has left") from None
            raise


def _is_at_start_of_file(descriptor: int) -> bool:
    """Whether what is written at the start goes there. After `>>`, it all goes to the end."""
    if not _is_regular_file(descriptor) or os.fstat(descriptor).st_size:
        return False
    for _ in range(2):
        os.lseek(descriptor, 0, os.SEEK_SET)
        os.write(descriptor, b"R")
    overwrites = os.fstat(descriptor).st_size == 1
    os.ftruncate(descriptor, 0)
    os.lseek(descriptor, 0, os.SEEK_SET)
    return overwrites


def _is_regular_file(descriptor: int) -> bool:
    """Seeking cannot tell: on Windows, it seems to work on a pipe."""
    return stat.S_ISREG(os.fstat(descriptor).st_mode)
