"""What files and streams hold beside their sound: signatures, tags, chunks and headers."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from jaxbss.io.encodings import aiff_encoding, caf_encoding, fields, wave_encoding
from jaxbss.io.formats import Fault

WAVE_NAME = re.compile(rb"RIFF|RF64|BW64")
# It matches 8 bytes into a WAV file: a search for one word is ten times as fast as one for three.
WAVE_MARK = re.compile(rb"(?s)WAVE(?<=(?:%b)....WAVE)" % WAVE_NAME.pattern)
STARTS = {
    "chunked": re.compile(
        rb"(?s)(?:RIFX|%b)....WAVE|FORM....AIF[FC]|caff\0\x01|riff\x2e\x91\xcf\x11"
        % WAVE_NAME.pattern
    ),
    "au": re.compile(rb"\.snd\0"),
    "flac": re.compile(rb"fLaC[\0\x80]\0\0\x22"),
    "ogg": re.compile(rb"OggS\0\x02\0{8}"),
    "matroska": re.compile(rb"(?s)\x1aE\xdf\xa3.{1,8}\x42\x86\x81\x01"),
    "mp4": re.compile(rb"(?s)\0\0..ftyp"),
    # ASF (which holds WMA), TTA and FLV: each ends where the next signature stands.
    "signed": re.compile(
        rb"0&\xb2u\x8ef\xcf\x11\xa6\xd9|TTA1\x01\0[\x01-\x10]\0|FLV\x01[\4\5]\0\0\0\x09"
    ),
}
ID3_START = re.compile(rb"(?s)ID3[\2-\4]\0(.)([\0-\x7f]{4})")
ID3V1_BYTES = 128
APE_HEADER_BYTES = 32
MAX_TAGS = 16
# What programs state as the size when they write to a pipe. Some round it down to whole frames.
PLACEHOLDERS = (0x7F000008, 0x7FFF0000, 0x7FFFF000, 2**31, 2**32 - 1, 2**63 + 24, 2**64 - 1)
MAX_ROUNDING = 4096
MAX_CHUNKS = 10_000
MAX_PADDING = 4096
MAX_TRAILER = 2**20
CHUNK_NAME = re.compile(rb"[\x20-\x7e]{4}")
METADATA = re.compile(
    rb"LIST|(?i:id3 )|iXML|axml|bext|cue |_PMX|JUNK|smpl|MARK|ANNO|APPL|levl|cart|minf|elm1|regn"
    rb"|umid|DGDA|chna|dbmd|PEAK|acid|inst|plst|DISP|FLLR|PAD |qlty|mext|link|MD5 |AFAn|AFmd|LGWV"
)
TIME_REFERENCE_AT = 338


class Bytes(Protocol):
    def at(self, start: int, n_bytes: int) -> bytes:
        """Those of a file, or those ahead in a stream. Fewer mean the end."""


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

    def __init__(self, content: Bytes, start: int, cure: str) -> None:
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
            self.size, n_samples = fields("<8xQQ", chunk(b"ds64"))
        counted = n_samples * int.from_bytes(self.format[12:14], "little")
        self.counted, self.first = min(counted or self.size, self.size), self.body
        if chunking == AIFF:
            self.encoding = aiff_encoding(self.format)
            self.first += 8 + int.from_bytes(audio[:4])
        elif chunking.format_chunk == b"desc":
            self.encoding, self.first = caf_encoding(self.format), self.body + 4
        else:
            self.encoding = wave_encoding(self.format, chunking.chunk_header[0], audio)
        time = chunk(b"bext")[TIME_REFERENCE_AT:][:8]
        self.time_reference = int.from_bytes(time, "little") if time else None


def require_binary(start: bytes) -> None:
    """Before version 7.4, PowerShell takes what passes through `>` or `|` for text."""
    if start.startswith((b"\xff\xfeR\0", b"\xef\xbb\xbfR")):
        raise Fault(
            "it is a WAV file that was rewritten as text, as older PowerShell does in > and |, "
            "and its sound is lost. Make it again with jaxbss live -o FILE, or in cmd.exe."
        )


def is_placeholder(size: int) -> bool:
    return any(0 <= placeholder - size < MAX_ROUNDING for placeholder in PLACEHOLDERS)


def kind_at(content: Bytes, position: int) -> str:
    """The kind of file that starts here, or "" if none does."""
    head = content.at(position, 32)
    return next((kind for kind, start in STARTS.items() if start.match(head)), "")


def tag_bytes(head: bytes) -> int:
    """The size of the ID3 or APE tag that begins with these bytes, or 0 if none does."""
    if id3 := ID3_START.match(head):
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(id3[2])))
        return size + (20 if id3[1][0] & 0x10 else 10)
    if head[:8] == b"APETAGEX" and len(head) >= APE_HEADER_BYTES:
        is_header = head[23] & 0x20
        return APE_HEADER_BYTES + int.from_bytes(head[12:16], "little") * bool(is_header)
    return ID3V1_BYTES * (head[:3] == b"TAG")


def after_tags(content: Bytes, position: int) -> int:
    """The first place from `position` on that is in no tag."""
    for _ in range(MAX_TAGS):
        position += tag_bytes(content.at(position, APE_HEADER_BYTES))
    return position


def before_tags(content: Bytes, stop: int) -> int:
    """Where the ID3v1 and APE tags that end at `stop` begin."""
    if stop >= ID3V1_BYTES and content.at(stop - ID3V1_BYTES, 3) == b"TAG":
        stop -= ID3V1_BYTES
    footer = content.at(max(stop - APE_HEADER_BYTES, 0), APE_HEADER_BYTES)
    if footer[:8] == b"APETAGEX" and len(footer) == APE_HEADER_BYTES:
        has_header = footer[23] & 0x80
        stop -= int.from_bytes(footer[12:16], "little") + APE_HEADER_BYTES * bool(has_header)
    return max(stop, 0)


def chunks(
    content: Bytes, at: int, chunking: Chunking, limit: int = 2**64
) -> Iterator[tuple[bytes, int, int, int]]:
    """Each chunk's name and start, and the start and stated size of its body."""
    header = struct.Struct(chunking.chunk_header)
    for _ in range(MAX_CHUNKS):
        if len(head := content.at(at, header.size)) < header.size:
            return
        name, size = header.unpack(head)
        body, size = at + header.size, max(size - chunking.header_bytes_in_size, 0)
        yield name, at, body, size
        if body + size > limit:
            return
        at = after_padding(content, body + size, size, chunking)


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
            at = stop = after_padding(content, body + size, size, chunking)
    return stop, at, is_known


def after_padding(content: Bytes, end: int, size: int, chunking: Chunking) -> int:
    """Not every program pads a chunk of odd size."""
    pad = content.at(end, -size % chunking.alignment)
    is_missing = any(pad) and (CHUNK_NAME.match(head := content.at(end, 32)) or tag_bytes(head))
    return end if is_missing else end + len(pad)
