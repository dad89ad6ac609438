"""How WAV, AIFF, CAF and AU headers describe their samples. None means that a codec is needed."""

import math
import struct

from jaxbss.io.content import Encoding
from jaxbss.io.formats import Fault
from jaxbss.io.padding import Spare, spare_byte

WAVE_EXTENSIBLE = 0xFFFE
WAVE_KINDS = {1: "i", 3: "f"}
AIFF_KINDS = {b"": ">i", b"none": ">i", b"twos": ">i", b"in24": ">i", b"in32": ">i", b"sowt": "<i"}
AIFF_FLOAT_WIDTHS = {b"fl32": 4, b"fl64": 8}
AU_ENCODINGS = {2: (">i", 1), 3: (">i", 2), 4: (">i", 3), 5: (">i", 4), 6: (">f", 4), 7: (">f", 8)}


def wave_encoding(fmt: bytes, order: str, audio: bytes) -> Encoding | None:
    tag, n_channels, rate, frame_bytes, bits, valid_bits, subtag = struct.unpack(
        f"{order}HHI4xHH2xH4xI", fmt[:28].ljust(28, b"\0")
    )
    kind = WAVE_KINDS.get(subtag & 0xFFFF if tag == WAVE_EXTENSIBLE else tag)
    if kind is None:
        return None
    in_low_end = valid_bits == 24 and any(audio[::4]) and spare_byte([audio]) is not Spare.SOUND
    if order == "<" and frame_bytes == 4 * n_channels and (bits == 24 or in_low_end):
        raise Fault(
            "its 24-bit samples are padded to 4 bytes in a nonstandard way. Export it again as "
            "plain 24 or 32-bit WAV (with arecord, use -f S32_LE)."
        )
    # Many headers get the frame's size wrong, but only it tells how 12 or 20 bits are stored.
    width = max(math.ceil(bits / 8), frame_bytes // n_channels if bits % 8 and n_channels else 0)
    return _plain(order + ("u" if width == 1 else kind), width, n_channels, rate)


def aiff_encoding(comm: bytes) -> Encoding | None:
    n_channels, bits, exponent, mantissa = struct.unpack(">H4xHHQ", comm[:18].ljust(18, b"\0"))
    # The rate is a float of 80 bits.
    rate, codec = math.ldexp(mantissa, min(exponent - 16383 - 63, 0)), comm[18:22].lower()
    if codec in AIFF_FLOAT_WIDTHS:
        return _plain(">f", AIFF_FLOAT_WIDTHS[codec], n_channels, rate)
    if codec in AIFF_KINDS:
        return _plain(AIFF_KINDS[codec], math.ceil(bits / 8), n_channels, rate)
    return None


def caf_encoding(desc: bytes) -> Encoding | None:
    rate, codec, flags, frame_bytes, n_channels, bits = struct.unpack(
        ">d4sII4xII", desc[:32].ljust(32, b"\0")
    )
    if codec != b"lpcm" or 8 * frame_bytes != bits * n_channels:
        return None
    return _plain("><"[flags >> 1 & 1] + "if"[flags & 1], bits // 8, n_channels, rate)


def au_encoding(header: bytes) -> Encoding | None:
    code, rate, n_channels = struct.unpack(">12xIII", header[:24].ljust(24, b"\0"))
    return _plain(*AU_ENCODINGS[code], n_channels, rate) if code in AU_ENCODINGS else None


def _plain(kind: str, width: int, n_channels: int, rate: float) -> Encoding | None:
    widths = (4, 8) if kind[1] == "f" else range(1, 9)
    if width not in widths or not n_channels or not math.isfinite(rate):
        return None
    return Encoding(kind, width, n_channels, round(rate))
