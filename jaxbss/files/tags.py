"""What may stand before, between and after the audio: tags, and the start of another file."""

import re

from jaxbss.files.content import Content

WAVE_START = re.compile(rb"(?s)RIFF....WAVE")
FLAC_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")
OGG_START = re.compile(rb"OggS\0\x02\0{8}")
MATROSKA_START = re.compile(rb"(?s)\x1aE\xdf\xa3.{1,8}\x42\x86\x81\x01")
CHUNKED_START = re.compile(
    rb"(?s)(?:RIFF|RIFX|RF64|BW64)....WAVE|FORM....AIF[FC]|caff\0\x01|riff\x2e\x91\xcf\x11"
)
AU_START = re.compile(rb"\.snd\0")
MP4_START = re.compile(rb"(?s)\0\0..ftyp")
# ASF (which holds WMA), TTA and FLV: each ends where the next signature stands.
SIGNED_START = re.compile(
    rb"0&\xb2u\x8ef\xcf\x11\xa6\xd9|TTA1\x01\0[\x01-\x10]\0|FLV\x01[\4\5]\0\0\0\x09"
)
STARTS = (
    CHUNKED_START,
    AU_START,
    FLAC_START,
    OGG_START,
    MATROSKA_START,
    MP4_START,
    SIGNED_START,
)
ID3_START = re.compile(rb"(?s)ID3[\2-\4]\0(.)([\0-\x7f]{4})")
ID3V1_BYTES = 128
APE_HEADER_BYTES = 32
MAX_TAGS = 16


def starts_a_file(content: Content, position: int) -> bool:
    head = content.at(position, 32)
    return any(start.match(head) for start in STARTS)


def after_tags(content: Content, position: int) -> int:
    """The first place from `position` on that is in no ID3 or APE tag."""
    for _ in range(MAX_TAGS):
        head = content.at(position, APE_HEADER_BYTES)
        if id3 := ID3_START.match(head):
            size = sum(byte << 7 * place for place, byte in enumerate(reversed(id3[2])))
            position += size + (20 if id3[1][0] & 0x10 else 10)
        elif head[:8] == b"APETAGEX" and len(head) == APE_HEADER_BYTES:
            is_header = head[23] & 0x20
            position += APE_HEADER_BYTES + int.from_bytes(head[12:16], "little") * bool(is_header)
        elif head[:3] == b"TAG":
            position += ID3V1_BYTES
        else:
            break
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
