"""What may stand before, between and after the audio: tags, and the start of another file."""

import re

from jaxbss.io.content import Bytes, Content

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


def kind_at(content: Bytes, position: int) -> str | None:
    """The kind of file that starts here, if one does."""
    head = content.at(position, 32)
    return next((kind for kind, start in STARTS.items() if start.match(head)), None)


def tag_bytes(head: bytes) -> int:
    """The size of the ID3 or APE tag that begins with these bytes, or 0 if none does."""
    if id3 := ID3_START.match(head):
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(id3[2])))
        return size + (20 if id3[1][0] & 0x10 else 10)
    if head[:8] == b"APETAGEX" and len(head) >= APE_HEADER_BYTES:
        is_header = head[23] & 0x20
        return APE_HEADER_BYTES + int.from_bytes(head[12:16], "little") * bool(is_header)
    return ID3V1_BYTES * (head[:3] == b"TAG")


def after_tags(content: Content, position: int) -> int:
    """The first place from `position` on that is in no tag."""
    for _ in range(MAX_TAGS):
        position += tag_bytes(content.at(position, APE_HEADER_BYTES))
    return position


def before_tags(content: Content, stop: int) -> int:
    """Where the ID3v1 and APE tags that end at `stop` begin."""
    if stop >= ID3V1_BYTES and content.at(stop - ID3V1_BYTES, 3) == b"TAG":
        stop -= ID3V1_BYTES
    footer = content.at(max(stop - APE_HEADER_BYTES, 0), APE_HEADER_BYTES)
    if footer[:8] == b"APETAGEX" and len(footer) == APE_HEADER_BYTES:
        has_header = footer[23] & 0x80
        stop -= int.from_bytes(footer[12:16], "little") + APE_HEADER_BYTES * bool(has_header)
    return max(stop, 0)
