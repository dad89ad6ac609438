"""Plain samples as bytes: how headers describe them, and the way to floats and back.

One description cannot be trusted. From alsa-utils 1.2.12 on, `arecord -f S24_LE` says 32 bits and
puts the samples in the low 24. The spare byte is zero or repeats the sign, as the driver pleases.
Taken at the header's word, the first is noise and the second 48 dB too quiet.
"""

import math
import struct
from collections.abc import Iterable
from enum import Enum
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbss.io.formats import Encoding, Fault
from jaxbss.notes import Note

WAVE_EXTENSIBLE = 0xFFFE
WAVE_KINDS = {1: "i", 3: "f"}
AIFF_KINDS = {b"": ">i", b"none": ">i", b"twos": ">i", b"in24": ">i", b"in32": ">i", b"sowt": "<i"}
AIFF_FLOAT_WIDTHS = {b"fl32": 4, b"fl64": 8}
AU_ENCODINGS = {2: (">i", 1), 3: (">i", 2), 4: (">i", 3), 5: (">i", 4), 6: (">f", 4), 7: (">f", 8)}
FULL_SCALE = 2**23
CURE = "With arecord, use -f S32_LE or -f S24_3LE."
READ_AS_24 = Note(
    "low-bits",
    "its header says 32 bits, but all its samples lie in the low 24, as arecord -f S24_LE writes "
    f"them. They were read as 24-bit samples, which are 48 dB louder. {CURE}",
)


def as_floats(data: bytes, encoding: Encoding) -> Float[np.ndarray, " values"]:
    (order, kind), width = (encoding.kind[0], encoding.kind[1]), encoding.width
    wide = 1 << (width - 1).bit_length()
    if wide > width:
        # Read overlapping words with each sample in the high end, and clear the low end.
        spare = bytes(wide - width)
        padded = spare + data if order == "<" else data + spare
        words = np.ndarray(len(data) // width, f"{order}i{wide}", padded, strides=(width,))
        values = words & -(256 ** len(spare))
    else:
        values = np.frombuffer(data, f"{order}{kind}{width}")
        values = values << encoding.spare_bits if encoding.spare_bits else values
    with np.errstate(over="ignore", invalid="ignore"):
        x = values.astype(np.float32)
    if kind != "f":
        x *= 2.0 ** (1 - 8 * wide)
        x -= kind == "u"
    return x


def as_bytes(x: Float[np.ndarray, "..."], encoding: Encoding) -> tuple[bytes, bool]:
    """The samples in a little-endian encoding, and whether any was clipped."""
    if encoding.kind == "<f":
        return x.astype("<f4").tobytes(), False
    full_scale = 2 ** (8 * encoding.width - 1)
    scaled = np.rint(x.astype(float).ravel() * full_scale)
    fitted = scaled.clip(-full_scale, full_scale - 1)
    words = fitted.astype("<i4").view(np.uint8).reshape(-1, 4)
    return words[:, : encoding.width].tobytes(), bool((fitted != scaled).any())


def fields(layout: str, data: bytes) -> tuple[Any, ...]:
    """Those at the start of a header's chunk, with zeros for what it lacks."""
    return struct.unpack_from(layout, data.ljust(struct.calcsize(layout), b"\0"))


def wave_encoding(fmt: bytes, order: str, audio: bytes) -> Encoding | None:
    """As for the other headers, None means that a codec is needed."""
    layout = f"{order}HHI4xHH2xH4xI"
    tag, n_channels, rate, frame_bytes, bits, valid_bits, subtag = fields(layout, fmt)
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
    n_channels, bits, exponent, mantissa = fields(">H4xHHQ", comm)
    # The rate is a float of 80 bits.
    rate, codec = math.ldexp(mantissa, min(exponent - 16383 - 63, 0)), comm[18:22].lower()
    if codec in AIFF_FLOAT_WIDTHS:
        return _plain(">f", AIFF_FLOAT_WIDTHS[codec], n_channels, rate)
    if codec in AIFF_KINDS:
        return _plain(AIFF_KINDS[codec], math.ceil(bits / 8), n_channels, rate)
    return None


def caf_encoding(desc: bytes) -> Encoding | None:
    rate, codec, flags, frame_bytes, n_channels, bits = fields(">d4sII4xII", desc)
    if codec != b"lpcm" or 8 * frame_bytes != bits * n_channels:
        return None
    return _plain("><"[flags >> 1 & 1] + "if"[flags & 1], bits // 8, n_channels, rate)


def au_encoding(header: bytes) -> Encoding | None:
    code, rate, n_channels = fields(">12xIII", header)
    return _plain(*AU_ENCODINGS[code], n_channels, rate) if code in AU_ENCODINGS else None


def _plain(kind: str, width: int, n_channels: int, rate: float) -> Encoding | None:
    widths = (4, 8) if kind[1] == "f" else range(1, 9)
    if width not in widths or not n_channels or not math.isfinite(rate):
        return None
    return Encoding(kind, width, n_channels, round(rate))


class Spare(Enum):
    """What the top byte of 32-bit samples holds."""

    SOUND = "part of the sample"
    ZERO = "zero, even in negative samples"
    SIGN = "the sign, as it also does in a very quiet recording"
    UNKNOWN = "nothing yet: no sample is negative"


def may_be_padded(encoding: Encoding | None) -> bool:
    return encoding is not None and (encoding.kind, encoding.width) == ("<i", 4)


def spare_byte(blocks: Iterable[bytes]) -> Spare:
    """It reads no further than the first block that needs all 32 bits."""
    found = set()
    for block in blocks:
        words = np.frombuffer(block, "<i4", len(block) // 4)
        lowest, highest = words.min(initial=0), words.max(initial=0)
        if lowest >= -FULL_SCALE and highest < FULL_SCALE:
            found |= {Spare.SIGN} if lowest < 0 else set()
        elif lowest >= 0 and highest < 2 * FULL_SCALE and _is_smoother_signed(words):
            found.add(Spare.ZERO)
        else:
            return Spare.SOUND
    return Spare.SOUND if len(found) > 1 else next(iter(found), Spare.UNKNOWN)


def _is_smoother_signed(words: np.ndarray) -> bool:
    """Otherwise these are true 32-bit samples of a faint sound on a DC offset."""
    return bool((words << 8 >> 8).std() <= words.std())
