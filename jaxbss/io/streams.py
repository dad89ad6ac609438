"""Samples that come through a pipe, as WAV or raw, where nothing can be read twice."""

import io
import re
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxbss.io import headers
from jaxbss.io.encodings import CURE, READ_AS_24, Spare, as_floats, may_be_padded, spare_byte
from jaxbss.io.formats import Encoding, Fault
from jaxbss.io.headers import WAVE_MARK, WAVE_NAME
from jaxbss.io.readers import require_plausible

MAX_HEADER = 2**22
MAX_STATED_TRAILER = 2**26  # the peak envelope of a day's recording fits
TRAILER = headers.RIFF._replace(audio_chunk=b"")  # so a second one is passed over like any chunk
MAY_END_AUDIO = re.compile(headers.METADATA.pattern + b"|" + WAVE_NAME.pattern)
CONVERT = "Convert it on the way: ffmpeg -i INPUT -f wav - | jaxbss live"
SECOND_FILE = "a second WAV file followed"
CUT_SHORT = "the stream ended within a sample: check its encoding and its number of channels"
FAINT = (
    "the samples use only the low 24 of their 32 bits, so the sources may be 48 dB too quiet. "
    + CURE
)
FAINT_SECONDS = 3  # for so long, hardly any true 32-bit recording stays under -48 dB


class Readable(Protocol):
    def read(self, n_bytes: int, /) -> bytes:
        """Waits for them all, so fewer mean the end."""


class Lookahead:
    """A stream whose next bytes can be looked at before they are taken."""

    def __init__(self, file: Readable) -> None:
        self._file, self._ahead = file, bytearray()

    def at(self, start: int, n_bytes: int) -> bytes:
        if (missing := start + n_bytes - len(self._ahead)) > 0:
            self._ahead += self._file.read(missing)
        return bytes(self._ahead[start : start + n_bytes])

    def read(self, n_bytes: int) -> bytes:
        data = self.at(0, n_bytes)
        del self._ahead[:n_bytes]
        return data


class StreamReader:
    """Interleaved samples from `file`: WAV files in a row, unless `raw` gives their encoding.

    It waits for more than the samples asked for only where the audio may end.
    """

    def __init__(self, file: Readable, raw: Encoding | None = None) -> None:
        self._stream, self._is_wav, self._has_ended = Lookahead(file), raw is None, False
        self.warnings: list[str] = []
        self._begin(*((raw, None) if raw else _read_header(self._stream)))
        self.n_channels, self.sample_rate = self._encoding.n_channels, self._encoding.sample_rate
        self.sample_bytes = self._encoding.width
        require_plausible(self.n_channels, self.sample_rate)

    def read(self, n_samples: int) -> Float[np.ndarray, "channels samples"]:
        """Waits for them all, so fewer mean that the stream has ended."""
        parts = [np.zeros((0, self.n_channels), np.float32)]
        while n_samples and not self._has_ended:
            parts.append(self._some(n_samples))
            n_samples -= len(parts[-1])
        return np.concatenate(parts).T

    def _begin(self, encoding: Encoding, size: int | None) -> None:
        self._encoding, self._size, self._done = encoding, size, 0
        self._may_be_padded, self._n_faint = may_be_padded(encoding), 0

    def _watch_padding(self, block: bytes, is_last: bool) -> None:
        """Unlike in a file, a quiet start cannot be told from a repeated sign in time."""
        spare = spare_byte([block])
        self._n_faint += len(block) // self._encoding.frame_bytes * (spare is Spare.SIGN)
        has_lasted = self._n_faint > FAINT_SECONDS * self.sample_rate * (not is_last)
        if spare is Spare.ZERO:
            self._encoding = self._encoding._replace(spare_bits=8)
            self.warnings.append(READ_AS_24.message)
        elif spare is not Spare.SOUND and has_lasted:
            self.warnings.append(FAINT)
        self._may_be_padded = spare in (Spare.SIGN, Spare.UNKNOWN) and not has_lasted

    def _some(self, most: int) -> Float[np.ndarray, "samples channels"]:
        width = self._encoding.frame_bytes
        block = self._stream.at(0, most * width)
        end, stop = self._ends(block) or (len(block), None)
        data, self._done = self._stream.read(end), self._done + end
        is_last = stop is not None or end < most * width
        if self._may_be_padded:
            self._watch_padding(data, is_last)
        x = as_floats(data[: end - end % width], self._encoding)
        is_pad_byte = self._is_wav and end % width == 1 and self._done % 2 == 0 and not data[-1]
        self.warnings.extend([CUT_SHORT] * (end % width > is_pad_byte))
        if is_last:
            self._has_ended = stop is None or not self._goes_on_at(stop - end)
        return x.reshape(-1, self.n_channels)

    def _ends(self, block: bytes) -> tuple[int, int] | None:
        """If the audio ends within the block: where it does, and where its trailer does."""
        stated = None if self._size is None else self._size - self._done
        # Before a stated end, only a recorder that was restarted can break in.
        names = (MAY_END_AUDIO if stated is None else WAVE_NAME).finditer(block[:stated])
        for name in names if self._is_wav else ():
            if (stop := _end_of_trailer(self._stream, name.start(), is_stated=False)) is not None:
                return name.start(), stop
        if stated is None or stated >= len(block):
            return None
        if (stop := _end_of_trailer(self._stream, stated, is_stated=True)) is not None:
            return stated, stop
        self._size = None  # the recorder stated too small a size
        return self._ends(block)

    def _goes_on_at(self, start: int) -> bool:
        """A recorder begins a new file every 2 GB, or when it is restarted."""
        self._stream.read(start)
        if not WAVE_MARK.search(self._stream.at(0, 12)):
            return False
        try:
            encoding, size = _read_header(self._stream)
        except Fault:
            encoding = None
        shape = self.n_channels, self.sample_rate
        if encoding and (encoding.n_channels, encoding.sample_rate) == shape:
            self.warnings.append(f"{SECOND_FILE}, and was read as more of the first")
            self._begin(encoding, size)
            return True
        self.warnings.append(
            f"{SECOND_FILE} with another rate, number of channels or codec, and was not read. "
            "Save the stream as a file and give its name: jaxbss live FILE reads all its parts"
        )
        return False


def _end_of_trailer(stream: Lookahead, start: int, is_stated: bool) -> int | None:
    """The end of the chunks, tags and padding that begin at `start`, or None if it is audio.

    Audio may look like a chunk, but hardly like some that lead to the stream's end or a new file.
    """
    limit = start + (MAX_STATED_TRAILER if is_stated else headers.MAX_TRAILER)
    _, stop, is_known = headers.trailer_ends(stream, start, TRAILER, limit, headers.MAX_PADDING)
    if stop <= limit:
        head = stream.at(stop, 12)
        if WAVE_MARK.search(head) or (not head and (stop == start or stream.at(stop - 1, 1))):
            return stop
    return start if is_stated and is_known else None


def _read_header(stream: Lookahead) -> tuple[Encoding, int | None]:
    """The encoding, and the size of the audio if the header knows it."""
    if not (start := stream.at(0, 12)):
        raise Fault("it is empty. Check the program that should write to it.")
    if not WAVE_MARK.search(start):
        headers.require_binary(start)
        raise Fault(f"it is not WAV. {CONVERT}; or for raw samples give --raw, --rate, --channels.")
    chunks = headers.chunks(stream, len(start), headers.RIFF, MAX_HEADER)
    n_bytes = next((body for name, _, body, _ in chunks if name == b"data"), len(start))
    header = headers.Header(Lookahead(io.BytesIO(stream.read(n_bytes))), 0, CONVERT)
    if not header.encoding:
        raise Fault(f"its samples are compressed. {CONVERT}")
    size = header.counted
    return header.encoding, None if not size or headers.is_placeholder(size) else size
