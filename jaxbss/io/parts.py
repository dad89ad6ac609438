"""Split a file into the whole files that it holds, whatever sizes their headers state.

Decoders believe those sizes, and stop after the first part in silence.
"""

import os
import re
import struct
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from jaxbss.io import encodings, headers
from jaxbss.io.encodings import Spare
from jaxbss.io.formats import RECOVER, Encoding, Fault
from jaxbss.io.headers import MAX_PADDING, METADATA, STARTS, Chunking, before_tags, kind_at
from jaxbss.notes import Note

BYTES_PER_SEARCH = 2**22
BYTES_PER_BLOCK = 2**18
LONGEST_MATCH = 64
MAX_NAMES = 16  # that are tried as the start of a trailer: a megabyte of noise spells hardly one
# How far behind a header without a size the next one is looked for.
MAX_SEARCH = 2**28
MAX_PARTS = 1000
MAX_BOXES = 10**6
OGG_HEADER_BYTES, OGG_BEGINS, OGG_ENDS = 27, 2, 4
OGG_PAGE = re.compile(rb"OggS\0[\0-\7]")
MATROSKA_SEGMENT = b"\x18\x53\x80\x67"
MPEG_TAGS = (b"\x50\0", b"\x55\0")  # of MP2 and MP3 inside WAV

MPEG_1, LAYER_3 = 3, 1
RATE_DIVISORS = {MPEG_1: 1, 2: 2, 0: 4}
RATES = (44_100, 48_000, 32_000)
KILOBITS = {
    "1, layer 3": (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    "1, layer 2": (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    "2": (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
SYNC = re.compile(rb"\xff[\xe2-\xe5\xf2-\xf5\xfa-\xfd][\x10-\xeb]")
# The first frame may state how many follow.
XING = re.compile(rb"(?s).{4,6}\0{9,32}(?:Xing|Info)\0\0\0(.)(.{4})")
MAX_FALSE_SYNCS = 10_000


class FilePart(NamedTuple):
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


class Content:
    """The bytes of an open file, by slices. A memory map would crash if the file shrank."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.size = file.seek(0, os.SEEK_END)

    def at(self, start: int, n_bytes: int) -> bytes:
        self._file.seek(min(start, self.size))
        return self._file.read(max(min(n_bytes, self.size - start), 0))

    def blocks(self, start: int, stop: int) -> Iterator[bytes]:
        for at in range(start, stop, BYTES_PER_BLOCK):
            yield self.at(at, min(BYTES_PER_BLOCK, stop - at))

    def find(self, pattern: re.Pattern[bytes], start: int, stop: int) -> int:
        """Where a short pattern first begins, from `start` on, or else `stop`."""
        step = 2**12
        while start < stop:
            if match := pattern.search(self.at(start, step + LONGEST_MATCH)):
                return min(start + match.start(), stop)
            start, step = start + step, min(2 * step, BYTES_PER_SEARCH)
        return stop

    def copy(self, part: FilePart, path: Path) -> None:
        """As a file of its own, with its repair."""
        with path.open("wb") as copy:
            copy.writelines(self.blocks(part.start, part.stop))
            if part.repair:
                copy.seek(part.repair[0] - part.start)
                copy.write(part.repair[1])

    def require(self, promised: int) -> None:
        if promised > self.size:
            raise Fault.cut_short(promised, self.size)


def parts_of(content: Content) -> tuple[list[FilePart], list[Note]]:
    """The parts in order, and a note if some bytes belong to none."""
    headers.require_binary(content.at(0, 4))
    parts: list[FilePart] = []
    position, n_unread, n_steps, limit = 0, 0, 0, before_tags(content, content.size)
    while (position := headers.after_tags(content, position)) < limit:
        if part := _part_at(content, position):
            parts.append(part)
            position = max(part.stop, position + 1)
        elif not parts and not (position and _frames_follow(content, position)):
            break
        else:
            resumed = _next_file(content, position + 1, limit)
            n_unread, position = n_unread + resumed - position, resumed
        if (n_steps := n_steps + 1) > MAX_PARTS:
            raise Fault(f"it is over {MAX_PARTS} files joined end to end. {RECOVER}")
    message = f"{n_unread:,} bytes outside its audio are of no known kind, and were left out."
    notes = [Note("unread", message)] * (n_unread > MAX_PADDING)
    # libsndfile would hand such a start to mpg123, which prints its complaints.
    like_mp3 = content.at(0, 3).startswith((b"ID3", b"\xff"))
    return parts or [FilePart(0, content.size, "ffmpeg" if like_mp3 else "other")], notes


def _part_at(content: Content, start: int) -> FilePart | None:
    if kind := kind_at(content, start):
        return PART_FINDERS[kind](content, start)
    head = content.at(start, 12)
    if head[:4] + head[8:12] == b"RIFFAVI ":
        promised = start + 8 + int.from_bytes(head[4:8], "little")
        if promised < 2**32:
            content.require(promised)
    return _mpeg_part(content, start) if _starts_mpeg(content, start) else None


def _frames_follow(content: Content, position: int) -> bool:
    """Some taggers pad beyond the size that they state."""
    return _next_frames(content, position, position + MAX_PADDING) < position + MAX_PADDING


def _next_file(content: Content, position: int, limit: int) -> int:
    for start in (*STARTS.values(), headers.ID3_START):
        limit = content.find(start, position, limit)
    return _next_frames(content, position, limit)


def _chunked_part(content: Content, start: int) -> FilePart:
    header = headers.Header(content, start, RECOVER)
    chunking, encoding, body, size = header.chunking, header.encoding, header.body, header.counted
    if not METADATA.match(content.at(body + size + size % 2, 4)):
        size = header.size
    end, stop, notes = _true_ends(content, body, size, chunking)
    if encoding and _is_padded(content, header, end):
        encoding, notes = encoding._replace(spare_bits=8), (*notes, encodings.READ_AS_24)
    code = chunking.chunk_header[0] + chunking.chunk_header[-1]
    width = struct.calcsize(code)
    true_size = min(end - body + chunking.header_bytes_in_size, 256**width - 1)
    repair = (body - width, struct.pack(code, true_size)) if end != body + size else None
    container = "ffmpeg" if header.format[:2] in MPEG_TAGS else "other"
    samples = (encoding, min(header.first, end), end) if encoding else None
    return FilePart(start, stop, container, samples, repair, header.time_reference, notes)


def _au_part(content: Content, start: int) -> FilePart:
    header = content.at(start, 24)
    first, size = start + int.from_bytes(header[4:8]), int.from_bytes(header[8:12])
    end, stop, notes = _true_ends(content, first, size, headers.AIFF)
    repair = (start + 8, b"\xff" * 4) if notes else None
    samples = (encoding, first, end) if (encoding := encodings.au_encoding(header)) else None
    return FilePart(start, stop, samples=samples, repair=repair, notes=notes)


def _is_padded(content: Content, header: headers.Header, end: int) -> bool:
    """Signs may also be a very quiet sound's, so they count only under a header like arecord's."""
    if header.chunking != headers.RIFF or not encodings.may_be_padded(header.encoding):
        return False
    spare = encodings.spare_byte(content.blocks(header.body, end))
    is_plain = int.from_bytes(header.format[:2], "little") != encodings.WAVE_EXTENSIBLE
    return spare is Spare.ZERO or (spare is Spare.SIGN and is_plain)


def _true_ends(
    content: Content, body: int, size: int, chunking: Chunking
) -> tuple[int, int, tuple[Note, ...]]:
    """Where the audio ends and where the part does, with a note if the header hid some audio."""
    if body > content.size or (body + size > content.size and not headers.is_placeholder(size)):
        raise Fault.cut_short(body + size, content.size)
    end = body + size
    if end <= content.size:
        following = headers.after_padding(content, end, size, chunking)
        if stop := _end_of_metadata(content, following, chunking):
            return end, stop, ()
        rest = content.at(following, MAX_PADDING + 1)
        if size and len(rest) <= MAX_PADDING and not any(rest):
            return end, content.size, ()
    limit = min(body + MAX_SEARCH, content.size)
    stop = content.find(headers.WAVE_MARK, body, limit + 8) - 8
    stop = content.size if stop == limit else stop
    end = _before_trailer(content, max(stop - headers.MAX_TRAILER, body), stop, chunking)
    message = (
        f"its header was never finished, and leaves out the last {end - body - size:,} bytes. "
        "They were read as audio too."
    )
    return end, stop, () if headers.is_placeholder(size) else (Note("unfinished-header", message),)


def _before_trailer(content: Content, start: int, stop: int, chunking: Chunking) -> int:
    """A program that cannot seek puts its tags at the end, or a second copy of its header."""
    names = islice(METADATA.finditer(content.at(start, stop - start)), MAX_NAMES)
    tags = (start + name.start() for name in names)
    whole = (at for at in tags if headers.trailer_ends(content, at, chunking, stop)[0] == stop)
    stop = next(whole, stop)
    return content.find(STARTS["chunked"], max(start, stop - 2 * MAX_PADDING), stop)


def _end_of_metadata(content: Content, at: int, chunking: Chunking) -> int | None:
    """The end of the chunks and tags that begin at `at`, or None if audio goes on there."""
    stop, following, is_known = headers.trailer_ends(content, at, chunking, content.size)
    if following == content.size or kind_at(content, following) or _starts_mpeg(content, following):
        return stop
    if is_known or content.at(at, 4) == chunking.audio_chunk:
        return stop
    # Audio seldom looks like one chunk, and hardly ever like one that ends with the file.
    return stop if at < stop > content.size - MAX_PADDING else None


def _mpeg_part(content: Content, start: int) -> FilePart:
    """MP3 or MP2 frames, up to a tag, a new length header or another kind of file."""
    xing = XING.match(content.at(start, 64))
    promised = int.from_bytes(xing[2]) if xing and xing[1][0] & 1 else 0
    position, n_frames, n_skipped = start, 0, 0
    limit = before_tags(content, content.size)
    while position < limit:
        head = content.at(position, 64)
        if n_bytes := _frame_bytes(head[:3]):
            if position + n_bytes > content.size or (n_frames and XING.match(head)):
                break
            position, n_frames = position + n_bytes, n_frames + 1
            continue
        is_end = headers.tag_bytes(head) or kind_at(content, position)
        if is_end or (resumed := _next_frames(content, position, limit)) == limit:
            break
        if XING.match(content.at(resumed, 64)):
            break
        position, n_skipped = resumed, n_skipped + resumed - position
    if n_frames < promised and not n_skipped:
        raise Fault.cut_short(promised, n_frames, "frames")
    message = f"{n_skipped:,} bytes amid the audio are damaged, and were left out."
    notes = (Note("damaged", message),) * bool(n_skipped)
    if position < limit and position + _frame_bytes(content.at(position, 3)) > content.size:
        notes += (Note("damaged", "the file is cut short, in the middle of its last frame."),)
    return FilePart(start, position, "ffmpeg", notes=notes)


def _starts_mpeg(content: Content, position: int) -> bool:
    """Whether three frames in a row begin here, which chance hardly ever gives."""
    for _ in range(3):
        if not (n_bytes := _frame_bytes(content.at(position, 3))):
            return False
        position += n_bytes
    return True


def _next_frames(content: Content, position: int, limit: int) -> int:
    """Where frames next begin, or `limit`."""
    for _ in range(MAX_FALSE_SYNCS):
        position = content.find(SYNC, position, limit)
        if position == limit or _starts_mpeg(content, position):
            return position
        position += 1
    return limit


@lru_cache(maxsize=256)
def _frame_bytes(header: bytes) -> int:
    """The size of the frame that begins with these three bytes, or 0 if none does."""
    if not SYNC.match(header) or header[2] >> 2 & 3 == len(RATES):
        return 0
    version, is_layer_3 = header[1] >> 3 & 3, header[1] >> 1 & 3 == LAYER_3
    table = KILOBITS[f"1, layer {2 + is_layer_3}" if version == MPEG_1 else "2"]
    rate = RATES[header[2] >> 2 & 3] // RATE_DIVISORS[version]
    n_samples = 576 if is_layer_3 and version != MPEG_1 else 1152
    return n_samples * 125 * table[(header[2] >> 4) - 1] // rate + (header[2] >> 1 & 1)


def _flac_part(content: Content, start: int) -> FilePart:
    stop = before_tags(content, _signed_part(content, start).stop)
    if not _flac_ends_as_stated(content, start, stop):
        stop = before_tags(content, _next_file(content, _flac_first_frame(content, start), stop))
    tag = re.search(rb"(?i)TIME_REFERENCE=(\d{1,18})", content.at(start, 2**16))
    container = "flac" if _flac_ends_as_stated(content, start, stop) else "ffmpeg"
    return FilePart(start, stop, container, time_reference=int(tag[1]) if tag else None)


def _flac_first_frame(content: Content, start: int) -> int:
    """The metadata before it may quote another file's header."""
    position, is_last = start + 4, 0
    while not is_last and (block := content.at(position, 4)):
        position, is_last = position + 4 + int.from_bytes(block[1:]), block[0] >> 7
    return position


def _flac_ends_as_stated(content: Content, start: int, stop: int) -> bool:
    """Whether the part ends with the frame that its stated length makes the last."""
    info = content.at(start + 8, 18)
    frame_samples = max(int.from_bytes(info[2:4]), 1)
    frame_bytes = min(int.from_bytes(info[7:10]), 2**19)
    last = (int.from_bytes(info[13:]) % 2**36 - 1) // frame_samples
    if not 0 <= last < 0x10FFFF:
        return False
    tail = content.at(max(stop - frame_bytes, 0), frame_bytes)
    # Frames are numbered in UTF-8, and end with a checksum.
    numbers = (re.escape(chr(n).encode(errors="surrogatepass")) for n in (last, last + 1))
    frame, further = (re.search(rb"(?s)\xff\xf8.." + number, tail) for number in numbers)
    return bool(frame and not further and not _crc_16(tail[frame.start() :]))


def _crc_16(data: bytes) -> int:
    crc = 0
    for byte in data:
        top = crc >> 8 ^ byte
        crc = (crc << 8 & 0xFFFF) ^ top << 1 ^ top << 2 ^ 0x8003 * (top.bit_count() & 1)
    return crc


def _ogg_part(content: Content, start: int) -> FilePart:
    position, stop, n_streams, has_audio, has_ended = start, start + 1, 0, False, False
    while (position := content.find(OGG_PAGE, position, content.size)) < content.size:
        page = content.at(position, OGG_HEADER_BYTES + 255).ljust(OGG_HEADER_BYTES, b"\0")
        flags, n_segments = page[5], page[OGG_HEADER_BYTES - 1]
        position += OGG_HEADER_BYTES + n_segments + sum(page[OGG_HEADER_BYTES:][:n_segments])
        if position > content.size or (has_audio and flags & OGG_BEGINS):
            break
        n_streams += bool(flags & OGG_BEGINS)
        stop, has_audio, has_ended = position, not flags & OGG_BEGINS, bool(flags & OGG_ENDS)
        if has_ended and n_streams == 1:
            break
    if not has_ended and not kind_at(content, stop):
        raise Fault(f"the file is cut short: its Ogg stream has no end. {RECOVER}")
    return FilePart(start, stop, "ogg" if n_streams == 1 else "ffmpeg")


def _matroska_part(content: Content, start: int) -> FilePart:
    head = content.at(start, 256)
    field = head.partition(MATROSKA_SEGMENT)[2]
    if field and field[0]:
        # A size of n bytes holds 7n bits. A live recording sets them all.
        width = 9 - field[0].bit_length()
        size = int.from_bytes(field[:width]) % 128**width
        stop = start + len(head) - len(field) + width + size
        if 0 < size < 128**width - 1:
            content.require(stop)
            return FilePart(start, stop, "ffmpeg")
    return _signed_part(content, start)


def _mp4_part(content: Content, start: int) -> FilePart:
    position, names = start, set[bytes]()
    for _ in range(MAX_BOXES):
        box = content.at(position, 16)
        name, size = box[4:8], int.from_bytes(box[:4])
        if name == b"ftyp" and names:
            break
        size = int.from_bytes(box[8:]) if size == 1 else size or content.size - position
        if name in (b"mdat", b"moov", b"moof"):
            content.require(position + size)
        if not 8 <= size <= content.size - position:
            position = position if {b"mdat", b"moov"} <= names else content.size
            break
        names.add(name)
        position += size
    if b"mdat" in names and b"moov" not in names:
        raise Fault(
            "the recording was cut short before its index was written. Copy it again, or "
            "rebuild the index with a repair tool such as untrunc."
        )
    return FilePart(start, position, "ffmpeg")


def _signed_part(content: Content, start: int) -> FilePart:
    """Up to where a file of the same kind begins."""
    signature = STARTS[kind_at(content, start)]
    return FilePart(start, content.find(signature, start + 1, content.size), "ffmpeg")


PART_FINDERS = {
    "chunked": _chunked_part,
    "au": _au_part,
    "flac": _flac_part,
    "ogg": _ogg_part,
    "matroska": _matroska_part,
    "mp4": _mp4_part,
    "signed": _signed_part,
}
