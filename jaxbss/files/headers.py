"""Where the samples of a WAV, AIFF, CAF or AU file lie, whatever size its header states."""

import re
import struct
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from jaxbss.files import encodings, padding
from jaxbss.files.content import BYTES_PER_SEARCH, Content, Encoding, Part
from jaxbss.files.errors import RECOVER, Fault
from jaxbss.files.mpeg import starts_mpeg
from jaxbss.files.tags import CHUNKED_START, WAVE_START, after_tags, starts_a_file
from jaxbss.planning.notes import Note

# What programs state as the size when they write to a pipe. Some round it down to whole frames.
PLACEHOLDERS = (0x7F000008, 0x7FFF0000, 0x7FFFF000, 2**31, 2**32 - 1, 2**63 + 24, 2**64 - 1)
MAX_ROUNDING = 4096
MAX_CHUNKS = 10_000
MAX_NAMES = 16  # that are tried as the start of a trailer: a megabyte of noise spells hardly one
MAX_PADDING = 4096
MAX_TRAILER = 2**20
# How far behind a header without a size the next one is looked for.
MAX_SEARCH = 2**28
CHUNK_NAME = re.compile(rb"[\x20-\x7e]{4}")
METADATA = re.compile(
    rb"LIST|(?i:id3 )|iXML|axml|bext|cue |_PMX|JUNK|smpl|MARK|ANNO|APPL|levl|cart|minf|elm1|regn"
    rb"|umid|DGDA|chna|dbmd|PEAK|acid|inst|plst|DISP|FLLR|PAD |qlty|mext|link|MD5 |AFAn|AFmd|LGWV"
)
TIME_REFERENCE_AT = 338
MPEG_TAGS = (b"\x50\0", b"\x55\0")


class Chunking(NamedTuple):
    """How a container arranges its chunks."""

    first_chunk: int
    chunk_header: str
    alignment: int
    format_chunk: bytes = b"fmt "
    audio_chunk: bytes = b"data"
    header_bytes_in_size: int = 0


CHUNKINGS = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64"), Chunking(12, "<4sI", 2)),
    b"RIFX": Chunking(12, ">4sI", 2),
    b"FORM": Chunking(12, ">4sI", 2, b"COMM", b"SSND"),
    b"caff": Chunking(8, ">4sQ", 1, b"desc"),
    b"riff": Chunking(40, "<4s12xQ", 8, header_bytes_in_size=24),
}


def chunked_part(content: Content, start: int) -> Part:
    chunking = CHUNKINGS[content.at(start, 4)]
    found: dict[bytes, tuple[int, int]] = {}
    for name, body, size in _chunks(content, start + chunking.first_chunk, chunking):
        found.setdefault(name, (body, size))

    def chunk(name: bytes) -> bytes:
        body, size = found.get(name, (0, 0))
        return content.at(body, min(size, 2**16))

    if chunking.audio_chunk not in found or chunking.format_chunk not in found:
        raise Fault(f"its header is damaged or cut short. {RECOVER}")
    body, size = found[chunking.audio_chunk]
    if b"ds64" in found and size == 2**32 - 1:
        size, counted = encodings.rf64_sizes(chunk(b"ds64"), chunk(b"fmt "))
        if 0 < counted < size and METADATA.match(content.at(body + counted + counted % 2, 4)):
            size = counted
    description, audio = chunk(chunking.format_chunk), chunk(chunking.audio_chunk)
    if chunking.format_chunk == b"COMM":
        encoding, first = encodings.aiff_encoding(description), body + 8 + int.from_bytes(audio[:4])
    elif chunking.format_chunk == b"desc":
        encoding, first = encodings.caf_encoding(description), body + 4
    else:
        encoding = encodings.wave_encoding(description, chunking.chunk_header[0], audio)
        first = body
    is_mpeg = description[:2] in MPEG_TAGS
    end, stop, notes = _true_ends(content, body, size, chunking)
    if (
        encoding
        and chunking == CHUNKINGS[b"RIFF"]
        and _is_padded(content, encoding, body, end, description)
    ):
        encoding, notes = encoding._replace(spare_bits=8), (*notes, padding.READ_AS_24)
    time = chunk(b"bext")[TIME_REFERENCE_AT:][:8]
    part = Part(
        start,
        stop,
        "ffmpeg" if is_mpeg else "other",
        time_reference=int.from_bytes(time, "little") if time else None,
    )
    code = chunking.chunk_header[0] + chunking.chunk_header[-1]
    width = struct.calcsize(code)
    true_size = min(end - body + chunking.header_bytes_in_size, 256**width - 1)
    repair = (body - width, struct.pack(code, true_size)) if end != body + size else None
    return _with_samples(part._replace(notes=notes, repair=repair), encoding, first, end)


def au_part(content: Content, start: int) -> Part:
    header = content.at(start, 24)
    first, size = start + int.from_bytes(header[4:8]), int.from_bytes(header[8:12])
    end, stop, notes = _true_ends(content, first, size, CHUNKINGS[b"FORM"])
    repair = (start + 8, b"\xff" * 4) if notes else None
    part = Part(start, max(stop, start + 1), repair=repair, notes=notes)
    return _with_samples(part, encodings.au_encoding(header), first, end)


def is_placeholder(size: int) -> bool:
    return any(0 <= placeholder - size < MAX_ROUNDING for placeholder in PLACEHOLDERS)


def _is_padded(content: Content, encoding: Encoding, start: int, end: int, fmt: bytes) -> bool:
    """Signs may also be a very quiet sound's, so they count only under a header like arecord's."""
    if not padding.may_be_padded(encoding):
        return False
    step = BYTES_PER_SEARCH // 16
    spare = padding.spare_byte(
        content.at(at, min(step, end - at)) for at in range(start, end, step)
    )
    is_plain = not encodings.states_valid_bits(fmt)
    return spare is padding.Spare.ZERO or (spare is padding.Spare.SIGN and is_plain)


def _with_samples(part: Part, encoding: Encoding | None, first: int, end: int) -> Part:
    return part._replace(samples=(encoding, min(first, end), end)) if encoding else part


def _chunks(content: Content, at: int, chunking: Chunking) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, and the start and stated size of its body."""
    header = struct.Struct(chunking.chunk_header)
    for _ in range(MAX_CHUNKS):
        if at + header.size > content.size or starts_a_file(content, at):
            return
        name, size = header.unpack(content.at(at, header.size))
        size = max(size - chunking.header_bytes_in_size, 0)
        yield name, at + header.size, size
        at = _after_padding(content, at + header.size + size, size, chunking)


def _after_padding(content: Content, end: int, size: int, chunking: Chunking) -> int:
    """Not every program pads a chunk of odd size."""
    pad = content.at(end, -size % chunking.alignment)
    return end if any(pad) and CHUNK_NAME.match(content.at(end, 4)) else end + len(pad)


def _true_ends(
    content: Content, body: int, size: int, chunking: Chunking
) -> tuple[int, int, tuple[Note, ...]]:
    """Where the audio ends and where the part does, with a note if the header hid some audio."""
    if body > content.size or (body + size > content.size and not is_placeholder(size)):
        raise Fault.cut_short(body + size, content.size)
    end = body + size
    if end <= content.size:
        following = _after_padding(content, end, size, chunking)
        if stop := _end_of_metadata(content, following, chunking):
            return end, stop, ()
        rest = content.at(following, MAX_PADDING + 1)
        if size and len(rest) <= MAX_PADDING and not any(rest):
            return end, content.size, ()
    limit = min(body + MAX_SEARCH, content.size)
    stop = content.find(WAVE_START, body, limit)
    stop = content.size if stop == limit else stop
    end = _before_trailer(content, max(stop - MAX_TRAILER, body), stop, chunking)
    message = (
        f"its header was never finished, and leaves out the last {end - body - size:,} bytes. "
        "They were read as audio too."
    )
    return end, stop, () if is_placeholder(size) else (Note("unfinished-header", message),)


def _before_trailer(content: Content, start: int, stop: int, chunking: Chunking) -> int:
    """A program that cannot seek puts its tags at the end, or a second copy of its header."""
    names = islice(METADATA.finditer(content.at(start, stop - start)), MAX_NAMES)
    tags = (start + name.start() for name in names)
    stop = next((at for at in tags if _end_of_chunks(content, at, chunking) == stop), stop)
    return content.find(CHUNKED_START, max(start, stop - 2 * MAX_PADDING), stop)


def _end_of_metadata(content: Content, at: int, chunking: Chunking) -> int | None:
    """The end of the chunks and tags that begin at `at`, or None if audio goes on there."""
    stop = _end_of_chunks(content, at, chunking)
    following = after_tags(content, stop)
    if (
        following == content.size
        or starts_a_file(content, following)
        or starts_mpeg(content, following)
    ):
        return stop
    name = content.at(at, 4)
    if METADATA.match(name) or (name == chunking.audio_chunk and stop == at):
        return stop
    # Audio seldom looks like one chunk, and hardly ever like one that ends with the file.
    return stop if at < stop > content.size - MAX_PADDING else None


def _end_of_chunks(content: Content, at: int, chunking: Chunking) -> int:
    for name, body, size in _chunks(content, at, chunking):
        if not CHUNK_NAME.match(name) or name == chunking.audio_chunk or body + size > content.size:
            break
        at = _after_padding(content, body + size, size, chunking)
    return at
