"""Where the samples of a WAV, AIFF, CAF or AU file lie, whatever size its header states."""

import re
import struct
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from jaxbss.io import encodings, padding
from jaxbss.io.content import BYTES_PER_SEARCH, Bytes, Content, Encoding, Part
from jaxbss.io.formats import RECOVER, Fault
from jaxbss.io.mpeg import starts_mpeg
from jaxbss.io.tags import STARTS, WAVE_MARK, kind_at, tag_bytes
from jaxbss.notes import Note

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


RIFF, AIFF = Chunking(12, "<4sI", 2), Chunking(12, ">4sI", 2, b"COMM", b"SSND")
CHUNKINGS = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64"), RIFF),
    b"RIFX": Chunking(12, ">4sI", 2),
    b"FORM": AIFF,
    b"caff": Chunking(8, ">4sQ", 1, b"desc"),
    b"riff": Chunking(40, "<4s12xQ", 8, header_bytes_in_size=24),
}


class Header:
    """What a WAV, AIFF or CAF file states. `cure` ends the refusal if its header is damaged.

    Attributes:
        body, size: those of the audio chunk.
        first: where its samples begin.
        counted: the size by RF64's count of samples, if that is less: FFmpeg counts a peak
            envelope into the stated one.
    """

    def __init__(self, content: Content, start: int, cure: str) -> None:
        self.chunking = chunking = CHUNKINGS[content.at(start, 4)]
        found: dict[bytes, tuple[int, int]] = {}
        for name, at, body, size in chunks(content, start + chunking.first_chunk, chunking):
            if kind_at(content, at):
                break
            found.setdefault(name, (body, size))

        def chunk(name: bytes) -> bytes:
            body, size = found.get(name, (0, 0))
            return content.at(body, min(size, 2**16))

        if chunking.audio_chunk not in found or chunking.format_chunk not in found:
            raise Fault(f"its header is damaged or cut short. {cure}")
        self.format, audio = chunk(chunking.format_chunk), chunk(chunking.audio_chunk)
        (self.body, self.size), n_samples = found[chunking.audio_chunk], 0
        if b"ds64" in found and self.size == 2**32 - 1:
            self.size, n_samples = struct.unpack("<8xQQ", chunk(b"ds64")[:24].ljust(24, b"\0"))
        counted = n_samples * int.from_bytes(self.format[12:14], "little")
        self.counted, self.first = min(counted or self.size, self.size), self.body
        if chunking == AIFF:
            self.encoding = encodings.aiff_encoding(self.format)
            self.first += 8 + int.from_bytes(audio[:4])
        elif chunking.format_chunk == b"desc":
            self.encoding, self.first = encodings.caf_encoding(self.format), self.body + 4
        else:
            self.encoding = encodings.wave_encoding(self.format, chunking.chunk_header[0], audio)
        time = chunk(b"bext")[TIME_REFERENCE_AT:][:8]
        self.time_reference = int.from_bytes(time, "little") if time else None


def chunked_part(content: Content, start: int) -> Part:
    header = Header(content, start, RECOVER)
    chunking, encoding, body, size = header.chunking, header.encoding, header.body, header.counted
    if not METADATA.match(content.at(body + size + size % 2, 4)):
        size = header.size
    end, stop, notes = _true_ends(content, body, size, chunking)
    if encoding and chunking == RIFF and _is_padded(content, encoding, body, end, header.format):
        encoding, notes = encoding._replace(spare_bits=8), (*notes, padding.READ_AS_24)
    code = chunking.chunk_header[0] + chunking.chunk_header[-1]
    width = struct.calcsize(code)
    true_size = min(end - body + chunking.header_bytes_in_size, 256**width - 1)
    repair = (body - width, struct.pack(code, true_size)) if end != body + size else None
    container = "ffmpeg" if header.format[:2] in MPEG_TAGS else "other"
    samples = (encoding, min(header.first, end), end) if encoding else None
    return Part(start, stop, container, samples, repair, header.time_reference, notes)


def au_part(content: Content, start: int) -> Part:
    header = content.at(start, 24)
    first, size = start + int.from_bytes(header[4:8]), int.from_bytes(header[8:12])
    end, stop, notes = _true_ends(content, first, size, AIFF)
    repair = (start + 8, b"\xff" * 4) if notes else None
    samples = (encoding, first, end) if (encoding := encodings.au_encoding(header)) else None
    return Part(start, max(stop, start + 1), samples=samples, repair=repair, notes=notes)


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
    is_plain = int.from_bytes(fmt[:2], "little") != encodings.WAVE_EXTENSIBLE
    return spare is padding.Spare.ZERO or (spare is padding.Spare.SIGN and is_plain)


def chunks(
    content: Bytes, at: int, chunking: Chunking, limit: int = 2**64
) -> Iterator[tuple[bytes, int, int, int]]:
    """Each chunk's name and start, and the start and stated size of its body."""
    header = struct.Struct(chunking.chunk_header)
    for _ in range(MAX_CHUNKS):
        if len(fields := content.at(at, header.size)) < header.size:
            return
        name, size = header.unpack(fields)
        body, size = at + header.size, max(size - chunking.header_bytes_in_size, 0)
        yield name, at, body, size
        if body + size > limit:
            return
        at = _after_padding(content, body + size, size, chunking)


def trailer_ends(
    content: Bytes, start: int, chunking: Chunking, limit: int, n_zeros: int = 0
) -> tuple[int, int, bool]:
    """Walk the whole chunks, the tags and up to `n_zeros` of padding that begin at `start`.

    Returns the end of the last chunk, the end of all, and whether a chunk has a known name.
    """
    at, stop, is_known = start, start, False
    for _ in range(MAX_CHUNKS):
        if at > limit or kind_at(content, at) or not (head := content.at(at, 32)):
            break
        if zeros := min(len(head) - len(head.lstrip(b"\0")), n_zeros):
            at, n_zeros = at + zeros, n_zeros - zeros
        elif tag := tag_bytes(head):
            at += tag
        else:
            is_known |= bool(METADATA.match(head))
            name, _, body, size = next(chunks(content, at, chunking), (b"", 0, 0, 0))
            is_metadata = CHUNK_NAME.match(name) and name != chunking.audio_chunk
            if not is_metadata or body + size > limit or not content.at(body + size - 1, 1):
                break
            at = stop = _after_padding(content, body + size, size, chunking)
    return stop, at, is_known


def _after_padding(content: Bytes, end: int, size: int, chunking: Chunking) -> int:
    """Not every program pads a chunk of odd size."""
    pad = content.at(end, -size % chunking.alignment)
    is_missing = any(pad) and (CHUNK_NAME.match(head := content.at(end, 32)) or tag_bytes(head))
    return end if is_missing else end + len(pad)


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
    stop = content.find(WAVE_MARK, body, limit + 8) - 8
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
    stop = next((at for at in tags if trailer_ends(content, at, chunking, stop)[0] == stop), stop)
    return content.find(STARTS["chunked"], max(start, stop - 2 * MAX_PADDING), stop)


def _end_of_metadata(content: Content, at: int, chunking: Chunking) -> int | None:
    """The end of the chunks and tags that begin at `at`, or None if audio goes on there."""
    stop, following, is_known = trailer_ends(content, at, chunking, content.size)
    if following == content.size or kind_at(content, following) or starts_mpeg(content, following):
        return stop
    if is_known or content.at(at, 4) == chunking.audio_chunk:
        return stop
    # Audio seldom looks like one chunk, and hardly ever like one that ends with the file.
    return stop if at < stop > content.size - MAX_PADDING else None
