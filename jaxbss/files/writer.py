"""Writing sources, block by block. The same samples always give the same bytes."""

import errno
import shutil
import struct
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float, Int

from jaxbss.files.formats import FORMATS, Format, require_writable
from jaxbss.planning.notes import Note

FLOAT = np.dtype("<f4")
SAMPLES_PER_BLOCK = 2**18
# A WAV file states its size in 32 bits, header included.
MAX_WAV_BYTES = 2**32 - 1024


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
    header = wav_header(form, n_samples, sample_rate, time_reference)
    # Not even a killed run leaves half a file under the name of a whole one.
    unfinished = [path.with_name(f"{path.name}.part") for path in paths]
    with _renamed_when_closed(unfinished, paths), ExitStack() as stack:
        files = [stack.enter_context(path.open("wb")) for path in unfinished]
        floats: Sequence[IO[bytes]] = files
        if form.suffix == ".wav":
            for file in files:
                file.write(header)
        if not form.is_float:
            floats = [stack.enter_context(tempfile.TemporaryFile(dir=p.parent)) for p in paths]
        writer = SourceWriter(floats)
        yield writer
        if writer.n_samples != n_samples:
            raise RuntimeError(f"{writer.n_samples} samples were written, of {n_samples}")
        gain, writer.notes = _gain(form, writer.lowest, writer.highest)
        for file, waiting in zip(files, () if form.is_float else floats, strict=False):
            blocks = _as_integers(waiting, gain, form.bits)
            if form.suffix == ".flac":
                _write_flac(file, blocks, sample_rate, time_reference)
            else:
                _write_pcm(file, blocks, form.bits)
            waiting.close()


@contextmanager
def _renamed_when_closed(unfinished: Sequence[Path], paths: Sequence[Path]) -> Iterator[None]:
    """Windows renames and removes only what is closed."""
    try:
        yield
        for part, path in zip(unfinished, paths, strict=True):
            part.replace(path)
    finally:
        for part in unfinished:
            with suppress(OSError):
                part.unlink()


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


def _as_integers(floats: IO[bytes], gain: float, bits: int) -> Iterator[Int[np.ndarray, "samples"]]:
    """The samples of a file, rounded to `bits` in the high end of 32."""
    floats.seek(0)
    while block := floats.read(SAMPLES_PER_BLOCK * FLOAT.itemsize):
        scaled = np.frombuffer(block, FLOAT).astype(float) * (gain * 2 ** (bits - 1))
        yield np.rint(scaled).astype("<i4") << (32 - bits)


def _write_pcm(file: IO[bytes], blocks: Iterable[Int[np.ndarray, "samples"]], bits: int) -> None:
    for block in blocks:
        file.write(as_pcm(block, bits))
    file.write(bytes(file.tell() % 2))


def as_pcm(samples: Int[np.ndarray, "..."], bits: int) -> bytes:
    """The high end of each 32-bit sample."""
    return samples.view(np.uint8).reshape(-1, 4)[:, -bits // 8 :].tobytes()


def _write_flac(
    file: IO[bytes],
    blocks: Iterable[Int[np.ndarray, "samples"]],
    sample_rate: int,
    time_reference: int | None,
) -> None:
    # libsndfile cannot write a tag of our choice.
    import av

    with av.open(file, "w", "flac", container_options={"fflags": "+bitexact"}) as container:
        if time_reference is not None:
            container.metadata["TIME_REFERENCE"] = str(time_reference)
        stream = container.add_stream("flac", sample_rate, layout="mono", format="s32")
        for block in blocks:
            frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "s32", "mono")
            frame.sample_rate = sample_rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def wav_header(
    form: Format,
    n_samples: int | None,
    rate: int,
    time_reference: int | None,
    n_channels: int = 1,
    may_grow: bool = False,
) -> bytes:
    """All that comes before the samples. libsndfile would put the time of day in it.

    One that `may_grow` keeps room to become RF64 in place, as EBU Tech 3306 lays down.
    """

    def chunk(name: bytes, layout: str, *values: int) -> bytes:
        return struct.pack(f"<4sI{layout}", name, struct.calcsize(f"<{layout}"), *values)

    width, unknown = n_channels * form.bits // 8, 2**32 - 1
    fields = (n_channels, rate, rate * width, width, form.bits)
    if form.is_float:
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
