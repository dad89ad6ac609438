"""Where an MP3 or MP2 file ends, found by walking its frames: its header may not know."""

import re
from functools import lru_cache

from jaxbss.io.content import Content, Part
from jaxbss.io.formats import Fault
from jaxbss.io.tags import before_tags, kind_at, tag_bytes
from jaxbss.notes import Note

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


def starts_mpeg(content: Content, position: int) -> bool:
    """Whether three frames in a row begin here, which chance hardly ever gives."""
    for _ in range(3):
        if not (n_bytes := _frame_bytes(content.at(position, 3))):
            return False
        position += n_bytes
    return True


def mpeg_part(content: Content, start: int) -> Part:
    """The frames up to a tag, a new length header or another kind of file."""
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
        is_end = tag_bytes(head) or kind_at(content, position)
        if is_end or (resumed := next_frames(content, position, limit)) == limit:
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
    return Part(start, max(position, start + 1), "ffmpeg", notes=notes)


def next_frames(content: Content, position: int, limit: int) -> int:
    """Where frames next begin, or `limit`."""
    for _ in range(MAX_FALSE_SYNCS):
        position = content.find(SYNC, position, limit)
        if position == limit or starts_mpeg(content, position):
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
