"""Taking long pauses out of a block: where they fill most of it, a method separates their noise."""

import numpy as np
from jaxtyping import Float

from jaxbss.separation.gaps import Gaps
from jaxbss.separation.long.excerpts import centred, cut, frame_length, power

FRAMES_PER_PAUSE = 8
FAINT = 0.01  # of the recording's typical power
STEADY = 3  # the loudest frame of a pause against its median. A faint talker varies far more.


def without_pauses(
    block: Float[np.ndarray, "channels samples"], sample_rate: int, typical_power: float
) -> Float[np.ndarray, "channels samples"]:
    """The block less its mean, faded to zero wherever it is both faint and steady."""
    frame, n_samples = frame_length(sample_rate), block.shape[1]
    step = FRAMES_PER_PAUSE * frame
    whole = np.pad(block, ((0, 0), (0, -n_samples % step)), mode="reflect")
    levels = cut(power(cut(whole, frame)).mean(1), FRAMES_PER_PAUSE)
    loudest = levels.max(1)
    sounding = (loudest > FAINT * typical_power) | (loudest > STEADY * np.median(levels, axis=1))
    beside_sound = np.r_[False, sounding] | np.r_[sounding, False]
    gate = np.interp(np.arange(n_samples), step * np.arange(len(levels) + 1), beside_sound)
    if gaps := Gaps.of(block, sample_rate):
        gate *= gaps.sound
    return centred(block) * gate.astype(block.dtype)
