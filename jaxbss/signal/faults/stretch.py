"""The part of a recording that is examined, so that a long one costs no more than a short one."""

import numpy as np
from jaxtyping import Float

from jaxbss.signal.clocks.spectra import FRAME, MIN_RATE, SEGMENT, TINY, duration, frame_times
from jaxbss.signal.readers import AudioReader

MAX_SEGMENTS = 16
MAX_TRIES = 12


def can_be_examined(reader: AudioReader) -> bool:
    return reader.sample_rate >= MIN_RATE and duration(reader) >= 2 * SEGMENT


def busiest_stretch(reader: AudioReader) -> Float[np.ndarray, "segments frames"]:
    """The frames' times in the best of a few stretches: that with most sound on all channels."""
    rate, room = reader.sample_rate, duration(reader) - FRAME / 2
    count = min(max(int(room / SEGMENT), 2), MAX_SEGMENTS)
    segments = np.arange(count) * SEGMENT
    tries = min(int(np.ceil(room / (MAX_SEGMENTS * SEGMENT))), MAX_TRIES)

    def loudness(start: float) -> float:
        firsts = ((start + segments) * rate).astype(int)
        powers = [reader.read(a, a + int(rate / 2)).var(1, dtype=np.float64) for a in firsts]
        return np.log(np.sqrt(powers).mean(0) + TINY).sum()

    starts = np.linspace(0, max(room - count * SEGMENT, 0), tries).round(2)
    return frame_times((max(starts, key=loudness) if tries > 1 else 0) + segments)
