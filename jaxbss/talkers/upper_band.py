"""From the network's rate back to the recording's, with the band that the network lacks."""

import numpy as np

from jaxbss.kernels.numerics import averaged, peak, tiny
from jaxbss.signal.readers import InMemory
from jaxbss.signal.resampling import Resampled
from jaxbss.talkers.network.bands import SAMPLE_RATE

GAIN_STEP = 128  # samples at the network's rate


def at_full_rate(
    signal: np.ndarray, lower: np.ndarray, whole: np.ndarray, rate: float, offset: float = 0
) -> np.ndarray:
    """The talker also gets the band that the network lacks, by their share of the highs below it.

    `lower` is the microphone at the network's rate, and `whole` starts `offset` samples into it.
    """
    ratio, both = SAMPLE_RATE / rate, np.stack([signal, lower])
    if ratio == 1:
        return signal[int(offset) :][: len(whole)]
    talker, below = Resampled(InMemory(both, SAMPLE_RATE), ratio, offset, len(whole)).read(
        0, len(whole)
    )
    highs = np.diff(both / peak(lower), 3)
    starts = np.arange(0, highs.shape[1], GAIN_STEP)
    own, everything = averaged(np.add.reduceat(highs * highs[1:], starts, 1), 3)
    share = (own / (everything + tiny(everything))).clip(0, 1)
    gain = np.interp(offset + ratio * np.arange(len(whole)), starts + GAIN_STEP / 2, share)
    return talker + gain.astype(np.float32) * (whole - below)
