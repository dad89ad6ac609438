"""Where a talker's microphone is not recording, another takes over."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.signal.faults.channels import DEAD_CHANNEL
from jaxbss.signal.windows import Window, flagged, runs
from jaxbss.talkers.presence import VAD_HOP, Samples, vad_frames
from jaxbss.talkers.turns import Turns

SPOKEN = vad_frames(0.5)  # less of a talker's activity may lie where a noise gate has closed
MARGIN = vad_frames(0.5)  # the change is made, and faded, while both microphones still record


class Part(NamedTuple):
    window: Window
    channels: Int[np.ndarray, " live"]
    microphones: Int[np.ndarray, " talkers"]  # among all channels


def parts_of(
    window: Window,
    x: Samples,
    power: Float[np.ndarray, " channels"],
    speaks: Turns,
    microphones: Int[np.ndarray, " talkers"],
    lines: Int[np.ndarray, " channels"],
) -> Iterator[Part]:
    """`x` and `speaks` are what the window sees. `lines` holds each channel's line."""
    start, stop, first, last = window
    framed = np.pad(x, ((0, 0), (0, (last - first) * VAD_HOP - x.shape[1])), "edge")
    levels = framed.reshape(len(x), -1, VAD_HOP).var(-1, np.float64) / (power[:, None] + 1e-100)
    is_silent = levels < DEAD_CHANNEL
    # A channel that is silent throughout shows no sign of whose line it is on.
    may_replace = (lines[:, None] == lines[None]) | is_silent.all(1, keepdims=True)
    is_out = np.zeros_like(is_silent)
    for channel in np.flatnonzero(is_silent.any(1)):
        is_lacking = is_silent[channel] & ~is_silent[may_replace[channel]].all(0)
        # A noise gate opens again and again, and costs nothing while its own talkers are silent.
        is_gated = len(runs(~is_silent[channel], MARGIN)) > 1
        is_missed = is_lacking & speaks[(microphones == channel) | (not is_gated)].any(0)
        is_out[channel] = _outages(is_silent[channel], is_missed)
    is_out &= ~is_out.all(0)
    changes = np.flatnonzero(np.diff(is_out).any(0)) + 1
    for begin, end in pairwise([0, *changes.tolist(), last - first]):
        if (own := (max(first + begin, start), min(first + end, stop)))[0] < own[1]:
            seen = slice(max(begin - MARGIN // 2 - 1, 0), min(end + MARGIN // 2 + 1, last - first))
            is_live = ~is_out[:, begin]
            merits = (speaks[:, seen] @ levels[:, seen].T + 1) * may_replace[microphones]
            spares = np.where(is_live[None], merits, -1).argmax(1)
            yield Part(
                Window(*own, first + seen.start, first + seen.stop),
                np.flatnonzero(is_live),
                np.where(is_live[microphones], microphones, spares),
            )


def _outages(
    is_silent: Bool[np.ndarray, " vad_frames"], is_missed: Bool[np.ndarray, " vad_frames"]
) -> Bool[np.ndarray, " vad_frames"]:
    spans = runs(is_silent)
    spans = spans[[is_missed[start:stop].sum() > SPOKEN for start, stop in spans]]
    return flagged(spans + np.array([[-MARGIN, MARGIN]]), len(is_silent))
