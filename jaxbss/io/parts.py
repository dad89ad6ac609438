"""Split a file into the whole files that it holds. Decoders stop after the first, in silence."""

import re

from jaxbss.io import tags
from jaxbss.io.content import Content, Part
from jaxbss.io.formats import RECOVER, Fault, require_binary
from jaxbss.io.headers import MAX_PADDING, au_part, chunked_part
from jaxbss.io.mpeg import mpeg_part, next_frames, starts_mpeg
from jaxbss.notes import Note

MAX_PARTS = 1000
MAX_BOXES = 10**6
OGG_HEADER_BYTES, OGG_BEGINS, OGG_ENDS = 27, 2, 4
OGG_PAGE = re.compile(rb"OggS\0[\0-\7]")
MATROSKA_SEGMENT = b"\x18\x53\x80\x67"


def parts_of(content: Content) -> tuple[list[Part], list[Note]]:
    """The parts in order, and a note if some bytes belong to none."""
    require_binary(content.at(0, 4))
    parts: list[Part] = []
    position, n_unread, n_steps, limit = 0, 0, 0, tags.before_tags(content, content.size)
    while (position := tags.after_tags(content, position)) < limit:
        if part := _part_at(content, position):
            parts.append(part)
            position = part.stop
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
    return parts or [Part(0, content.size, "ffmpeg" if like_mp3 else "other")], notes


def _frames_follow(content: Content, position: int) -> bool:
    """Some taggers pad beyond the size that they state."""
    return next_frames(content, position, position + MAX_PADDING) < position + MAX_PADDING


def _next_file(content: Content, position: int, limit: int) -> int:
    for start in (*tags.STARTS.values(), tags.ID3_START):
        limit = content.find(start, position, limit)
    return next_frames(content, position, limit)


def _part_at(content: Content, start: int) -> Part | None:
    if kind := tags.kind_at(content, start):
        return PART_FINDERS[kind](content, start)
    head = content.at(start, 12)
    if head[:4] + head[8:12] == b"RIFFAVI ":
        promised = start + 8 + int.from_bytes(head[4:8], "little")
        if content.size < promised < 2**32:
            raise Fault.cut_short(promised, content.size)
    return mpeg_part(content, start) if starts_mpeg(content, start) else None


def _signed_part(content: Content, start: int) -> Part:
    return Part(start, content.find(tags.STARTS["signed"], start + 1, content.size), "ffmpeg")


def _flac_part(content: Content, start: int) -> Part:
    stop = content.find(tags.STARTS["flac"], start + 1, content.size)
    stop = max(tags.before_tags(content, stop), start + 1)
    if not _flac_ends_as_stated(content, start, stop):
        stop = _next_file(content, _flac_first_frame(content, start), stop)
        stop = max(tags.before_tags(content, stop), start + 1)
    tag = re.search(rb"(?i)TIME_REFERENCE=(\d{1,18})", content.at(start, 2**16))
    container = "flac" if _flac_ends_as_stated(content, start, stop) else "ffmpeg"
    return Part(start, stop, container, time_reference=int(tag[1]) if tag else None)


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


def _ogg_part(content: Content, start: int) -> Part:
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
    if not has_ended and not tags.kind_at(content, stop):
        raise Fault(f"the file is cut short: its Ogg stream has no end. {RECOVER}")
    return Part(start, stop, "ogg" if n_streams == 1 else "ffmpeg")


def _matroska_part(content: Content, start: int) -> Part:
    head = content.at(start, 256)
    field = head.partition(MATROSKA_SEGMENT)[2]
    if field and field[0]:
        # A size of n bytes holds 7n bits. A live recording sets them all.
        width = 9 - field[0].bit_length()
        size = int.from_bytes(field[:width]) % 128**width
        stop = start + len(head) - len(field) + width + size
        if 0 < size < 128**width - 1:
            if stop > content.size:
                raise Fault.cut_short(stop, content.size)
            return Part(start, stop, "ffmpeg")
    return Part(start, content.find(tags.STARTS["matroska"], start + 1, content.size), "ffmpeg")


def _mp4_part(content: Content, start: int) -> Part:
    position, names = start, set[bytes]()
    for _ in range(MAX_BOXES):
        box = content.at(position, 16)
        name, size = box[4:8], int.from_bytes(box[:4])
        if name == b"ftyp" and names:
            break
        size = int.from_bytes(box[8:]) if size == 1 else size or content.size - position
        if name in (b"mdat", b"moov", b"moof") and position + size > content.size:
            raise Fault.cut_short(position + size, content.size)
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
    return Part(start, position, "ffmpeg")


PART_FINDERS = {
    "chunked": chunked_part,
    "au": au_part,
    "flac": _flac_part,
    "ogg": _ogg_part,
    "matroska": _matroska_part,
    "mp4": _mp4_part,
    "signed": _signed_part,
}
