"""Samples that pass through a pipe, as WAV or raw, where nothing can be read or written twice."""

import os
import struct
import threading
from contextlib import suppress
from typing import BinaryIO

import numpy as np
from jaxtyping import Float

from jaxbss.files.content import Encoding
from jaxbss.files.encodings import wave_encoding
from jaxbss.files.errors import Fault
from jaxbss.files.formats import STREAM_FORMATS
from jaxbss.files.headers import METADATA, is_placeholder
from jaxbss.files.samples import as_floats, require_plausible
from jaxbss.files.writer import MAX_WAV_BYTES, as_pcm, wav_header

MAX_HEADER = 2**22
CONVERT = "Convert it on the way: ffmpeg -i INPUT -f wav - | jaxbss live"


class StreamReader:
    """Interleaved samples from `file`: a WAV stream, unless `raw` says how they are encoded."""

    def __init__(self, file: BinaryIO, raw: Encoding | None = None) -> None:
        self._file, self._ahead, self._has_ended = file, b"", False
        self._encoding, self._size = (raw, None) if raw else _read_header(file)
        self._left = self._size
        self.n_channels, self.sample_rate = self._encoding.n_channels, self._encoding.sample_rate
        require_plausible(self.n_channels, self.sample_rate)
        self.warnings: list[str] = []

    def read(self, n_samples: int) -> Float[np.ndarray, "channels samples"]:
        """Waits for them all, so fewer mean that the stream has ended."""
        width, data = self._encoding.frame_bytes, b""
        while len(data) < n_samples * width and not self._has_ended:
            data += self._some(n_samples * width - len(data))
        if extra := len(data) % width:
            self.warnings.append(
                "the stream ended within a sample: check its encoding and its number of channels"
            )
        x = as_floats(data[: len(data) - extra], self._encoding)
        return x.reshape(-1, self.n_channels).T

    def _some(self, most: int) -> bytes:
        if self._left == 0:
            self._look_past_the_end()
        if self._ahead or self._has_ended:
            data, self._ahead = self._ahead[:most], self._ahead[most:]
            return data
        data = self._file.read(min(most, self._left or most))
        self._has_ended, self._left = not data, self._left and self._left - len(data)
        return data

    def _look_past_the_end(self) -> None:
        """A recorder may have stated too small a size. Then what follows is audio, not tags."""
        following, self._left = self._file.read(5), None
        name = following[(self._size or 0) % 2 :][:4]
        self._has_ended = len(name) < 4 or name == b"RIFF" or bool(METADATA.match(name))
        self._ahead = b"" if self._has_ended else following
        if name == b"RIFF":
            self.warnings.append(f"a second WAV file followed, and was not read. {CONVERT}")


class StreamWriter:
    """Writes each block at once. `finish` may be called from another thread."""

    def __init__(self, descriptor: int, format: str, n_channels: int, sample_rate: int) -> None:
        self._form, self._is_wav = STREAM_FORMATS[format], format.startswith("wav")
        self._descriptor, self._shape = descriptor, (n_channels, sample_rate)
        self._lock, self._n_samples, self.has_clipped = threading.Lock(), 0, False
        self._write(self._header(None))

    def write(self, sources: Float[np.ndarray, "sources samples"]) -> None:
        samples, bits = np.ascontiguousarray(sources.T, "<f4"), self._form.bits
        if self._form.is_float:
            data = samples.tobytes()
        else:
            scaled = np.rint(samples.astype(float) * 2 ** (bits - 1))
            fitted = scaled.clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
            self.has_clipped |= bool((fitted != scaled).any())
            data = as_pcm(fitted.astype("<i4") << (32 - bits), bits)
        with self._lock:
            self._write(data)
            self._n_samples += len(samples)

    def finish(self) -> None:
        """Take no more blocks, and state the length if the stream went to a file of its own."""
        self._lock.acquire(timeout=1)
        n_bytes = self._n_samples * self._shape[0] * self._form.bits // 8
        with suppress(OSError):
            end = os.lseek(self._descriptor, 0, os.SEEK_CUR)
            if n_bytes <= MAX_WAV_BYTES and end == len(self._header(None)) + n_bytes:
                os.lseek(self._descriptor, 0, os.SEEK_SET)
                self._write(self._header(self._n_samples))
                os.ftruncate(self._descriptor, end)  # after `>>`, the header went to the end

    def _header(self, n_samples: int | None) -> bytes:
        n_channels, rate = self._shape
        return wav_header(self._form, n_samples, rate, None, n_channels) if self._is_wav else b""

    def _write(self, data: bytes) -> None:
        while data:
            data = data[os.write(self._descriptor, data) :]


def _read_header(file: BinaryIO) -> tuple[Encoding, int | None]:
    """The encoding, and the size of the audio if the header knows it."""
    if not (start := file.read(12)):
        raise Fault("it is empty. Check the program that should write to it.")
    if start[:4] not in (b"RIFF", b"RF64", b"BW64") or start[8:] != b"WAVE":
        raise Fault(f"it is not WAV. {CONVERT}; or for raw samples give --raw, --rate, --channels.")
    description, room = b"", MAX_HEADER
    while len(header := file.read(8)) == 8:
        name, size = struct.unpack("<4sI", header)
        if name == b"data" and description:
            if not (encoding := wave_encoding(description, "<", b"")):
                raise Fault(f"its samples are compressed. {CONVERT}")
            return encoding, None if not size or is_placeholder(size) else size
        if (room := room - size - 8) < 0:
            break
        body = file.read(size + size % 2)
        description = body if name == b"fmt " else description
    raise Fault(f"its header is damaged or cut short. {CONVERT}")
