"""The result of diarization: who speaks when."""

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.io.segments import Diarization, Segment
from jaxbss.kernels.numerics import averaged
from jaxbss.signal.windows import runs
from jaxbss.talkers.presence import VAD_SECONDS, vad_frames

LIKELY = 0.5
PAUSE, SHORTEST = 0.28, 0.1  # seconds


def timeline(
    presence: Float[ArrayLike, "talkers frames"], seconds: float = np.inf
) -> list[Segment]:
    """(talker, start, end) for each stretch of speech, in seconds and in order of their starts.

    Args:
        presence: the probability that each talker speaks, every 32 ms, as `clean` gives it.
        seconds: the recording's length, past which no segment reaches.

    Example:
        >>> jaxbss.talkers.timeline(np.float32([[0] * 10 + [1] * 20]))
        [Segment(talker=0, start=0.304, end=0.944)]
    """
    if (rows := np.asarray(presence)).ndim != 2:
        raise ValueError(f"expected presence of (talkers, frames), but got {rows.shape}")
    pause, shortest = vad_frames(PAUSE), vad_frames(SHORTEST)
    found = [
        Segment(
            talker, *(min(max(round((at - 0.5) * VAD_SECONDS, 3), 0.0), seconds) for at in span)
        )
        for talker, row in enumerate(rows)
        for span in runs(averaged(row, 3) > LIKELY, pause, shortest).tolist()
    ]
    return sorted((one for one in found if one.start < one.end), key=lambda one: one.start)


def who_speaks_when(
    presence: Float[np.ndarray, "talkers frames"], seconds: float, given: Diarization | None
) -> tuple[list[int], Diarization]:
    """The rows in the order in which they first speak, and their segments, with no names yet.

    What was given is in that order already, and stands.
    """
    rows = range(len(presence))
    if given is not None:
        return list(rows), given
    segments = timeline(presence, seconds)
    order = list(dict.fromkeys([*(one.talker for one in segments), *rows]))
    renumbered = [one._replace(talker=order.index(one.talker)) for one in segments]
    return order, Diarization([""] * len(order), renumbered)
