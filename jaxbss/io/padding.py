"""24-bit samples in the low end of 32, under a header that says 32 bits.

`arecord -f S24_LE` writes them so from alsa-utils 1.2.12 on. The spare byte is zero or repeats the
sign, as the driver pleases. Taken at the header's word, the first is noise and the second 48 dB
too quiet. Only the samples can tell.
"""

from collections.abc import Iterable
from enum import Enum

import numpy as np

from jaxbss.io.content import Encoding
from jaxbss.notes import Note

FULL_SCALE = 2**23
CURE = "With arecord, use -f S32_LE or -f S24_3LE."
READ_AS_24 = Note(
    "low-bits",
    "its header says 32 bits, but all its samples lie in the low 24, as arecord -f S24_LE writes "
    f"them. They were read as 24-bit samples, which are 48 dB louder. {CURE}",
)
FAINT = (
    "the samples use only the low 24 of their 32 bits, so the sources may be 48 dB too quiet. "
    + CURE
)
FAINT_SECONDS = 3  # for so long, hardly any true 32-bit recording stays under -48 dB


class Spare(Enum):
    """What the top byte of the samples holds."""

    SOUND = "part of the sample"
    ZERO = "zero, even in negative samples"
    SIGN = "the sign, as it also does in a very quiet recording"
    UNKNOWN = "nothing yet: no sample is negative"


class PaddingWatch:
    """For a stream, where a quiet start cannot be told from a repeated sign in time."""

    def __init__(self, encoding: Encoding, warnings: list[str]) -> None:
        self._encoding, self._warnings, self._n_faint = encoding, warnings, 0
        self._is_watching = may_be_padded(encoding)

    def encoding_of(self, block: bytes, is_last: bool) -> Encoding:
        spare = spare_byte([block]) if self._is_watching else Spare.SOUND
        self._n_faint += len(block) // self._encoding.frame_bytes * (spare is Spare.SIGN)
        has_lasted = self._n_faint > FAINT_SECONDS * self._encoding.sample_rate * (not is_last)
        if spare is Spare.ZERO:
            self._encoding = self._encoding._replace(spare_bits=8)
            self._warnings.append(READ_AS_24.message)
        elif spare is not Spare.SOUND and has_lasted:
            self._warnings.append(FAINT)
        self._is_watching = spare in (Spare.SIGN, Spare.UNKNOWN) and not has_lasted
        return self._encoding


def may_be_padded(encoding: Encoding) -> bool:
    return (encoding.kind, encoding.width) == ("<i", 4)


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
