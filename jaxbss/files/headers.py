"""Faults that libsndfile passes over in silence, found from a file's header.

It reads a file that was cut short as if it were whole, and some padded samples as noise.
"""

import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from jaxbss.files.errors import RECOVER

# What programs put in a size field when they write to a pipe and cannot go back to fill it in.
UNKNOWN_SIZES = {0x7FFFF000, 0x7FFFFFFF, 0x80000000, 2**32 - 1, 2**63 - 1, 2**64 - 1}
MAX_CHUNKS = 10_000
MAX_OGG_PAGE = 65_307
MAX_UNCLAIMED_BYTES = 4096


class Layout(NamedTuple):
    """How a container arranges its chunks."""

    first_chunk: int
    chunk_header: str
    alignment: int
    audio_chunk: bytes = b"data"
    header_bytes_in_size: int = 0


LAYOUTS = {
    b"RIFF": Layout(12, "<4sI", 2),
    b"RF64": Layout(12, "<4sI", 2),
    b"RIFX": Layout(12, ">4sI", 2),
    b"FORM": Layout(12, ">4sI", 2, audio_chunk=b"SSND"),
    b"caff": Layout(8, ">4sQ", 1),
    b"riff": Layout(40, "<4s12xQ", 8, header_bytes_in_size=24),
}


def header_fault(file: BinaryIO, n_bytes: int) -> str | None:
    """Say what is wrong with a file of `n_bytes`, or None if its header shows nothing."""
    head = _read(file, 0, 12)
    if head[:4] in LAYOUTS and head[8:] != b"AVI ":
        return _chunk_fault(file, n_bytes, LAYOUTS[head[:4]])
    if head[:4] == b"OggS" and not _ogg_stream_ends(file, n_bytes):
        return f"the file is cut short: its Ogg stream has no end. {RECOVER}"
    if head[:4] == b".snd" and (size := int.from_bytes(head[8:])) not in UNKNOWN_SIZES:
        return _shortfall(int.from_bytes(head[4:8]) + size, n_bytes)
    return _shortfall(mp3_stated_bytes(file) or 0, n_bytes)


def mp3_stated_bytes(file: BinaryIO) -> int | None:
    """The size in an MP3's Xing header. Without that header, its length is only a guess."""
    tag, start = _read(file, 0, 10), 0
    if tag[:3] == b"ID3":
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(tag[6:])))
    xing = re.match(rb"(?s)\xff.{12,37}(?:Xing|Info)\0\0\0(.).{4}(.{4})", _read(file, start, 64))
    has_length_and_size = 0b11
    if xing and xing[1][0] & has_length_and_size == has_length_and_size:
        return int.from_bytes(xing[2])
    return None


def _chunk_fault(file: BinaryIO, n_bytes: int, layout: Layout) -> str | None:
    sample_format, long_size = b"", None
    for name, start, size in _chunks(file, n_bytes, layout):
        if name == b"ds64":
            long_size = int.from_bytes(_read(file, start + 8, 8), "little")
        elif name == b"fmt " and layout.chunk_header.startswith("<"):
            sample_format = _read(file, start, min(size, 20))
        elif name == layout.audio_chunk:
            if fault := _padding_fault(sample_format, _read(file, start, min(size, 2**16))):
                return fault
            size = size if long_size is None else long_size
            if size in UNKNOWN_SIZES:
                return None
            return _shortfall(start + size, n_bytes) or _surplus(file, start + size, n_bytes)
    return None


def _chunks(file: BinaryIO, n_bytes: int, layout: Layout) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, and the start and stated size of its content."""
    header = struct.Struct(layout.chunk_header)
    position = layout.first_chunk
    for _ in range(MAX_CHUNKS):
        start = position + header.size
        if start > n_bytes:
            return
        name, size = header.unpack(_read(file, position, header.size))
        if size not in UNKNOWN_SIZES:
            size = max(size - layout.header_bytes_in_size, 0)
        yield name, start, size
        position = start + size + -size % layout.alignment


def _shortfall(promised: int, n_bytes: int) -> str | None:
    if promised <= n_bytes:
        return None
    return (
        f"the file is cut short: its header promises {promised:,} bytes, "
        f"and it holds {n_bytes:,}. {RECOVER}"
    )


def _surplus(file: BinaryIO, audio_end: int, n_bytes: int) -> str | None:
    """Find audio past the stated end, as a recorder leaves it when its power fails."""
    following = _read(file, audio_end, MAX_UNCLAIMED_BYTES + 1)
    is_metadata = re.match(rb"\0{0,7}(?:[\w ]{4}|ID3)", following) or not any(following)
    if len(following) <= MAX_UNCLAIMED_BYTES or is_metadata:
        return None
    return (
        f"the recording was cut short before its header was finished, which leaves out the last "
        f"{n_bytes - audio_end:,} bytes. Repair it with: sox --ignore-length INPUT OUTPUT.wav"
    )


def _padding_fault(sample_format: bytes, audio: bytes) -> str | None:
    """Find 24-bit samples in the low end of 4 bytes, where WAV wants them in the high end."""
    if len(sample_format) < 16:
        return None
    n_channels, frame_bytes, bits = struct.unpack_from("<2xH8xHH", sample_format)
    valid_bits = int.from_bytes(sample_format[18:], "little")
    in_low_end = valid_bits == 24 and any(audio[::4]) and not any(audio[3::4])
    if frame_bytes == 4 * n_channels and (bits == 24 or in_low_end):
        return (
            "its 24-bit samples are padded to 4 bytes in a nonstandard way. Export it again as "
            "plain 24 or 32-bit WAV (with arecord, use -f S32_LE)."
        )
    return None


def _ogg_stream_ends(file: BinaryIO, n_bytes: int) -> bool:
    tail = _read(file, max(n_bytes - MAX_OGG_PAGE, 0), MAX_OGG_PAGE)
    for last_page in re.finditer(rb"(?s)OggS\0[\x04-\x07].{20}(.)", tail):
        body = last_page.end() + last_page[1][0]
        if body + sum(tail[last_page.end() : body]) <= len(tail):
            return True
    return False


def _read(file: BinaryIO, start: int, n_bytes: int) -> bytes:
    file.seek(start)
    return file.read(n_bytes)
