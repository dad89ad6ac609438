"""The network's view of a spectrogram: single bins where harmonics are strong, bands above."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.arrays import namespace

SAMPLE_RATE, N_FFT, HOP_LENGTH = 16_000, 1024, 256
N_BINS = N_FFT // 2 + 1
RUNS = ((80, 1), (32, 2), (32, 4), (16, 15))  # so many bands, of so many bins each
WIDTHS = np.repeat([width for _, width in RUNS], [count for count, _ in RUNS])
N_BANDS = len(WIDTHS)
# The bin at 8 kHz is not read, and takes the last band's gain.
BAND_OF_BIN = np.append(np.repeat(np.arange(N_BANDS), WIDTHS), N_BANDS - 1).astype(np.int32)


def to_bands(power: Float[Any, "bins frames"]) -> Float[Any, "bands frames"]:
    """The mean over each band's bins."""
    runs, start = [], 0
    for count, width in RUNS:
        runs.append(power[start : start + count * width].reshape(count, width, -1).mean(1))
        start += count * width
    return namespace(power).concatenate(runs)


def to_bins(gains: Float[Any, "*masks bands frames"]) -> Float[Any, "*masks bins frames"]:
    """Each band's gain in all its bins."""
    xp, runs, start = namespace(gains), [], 0
    for count, width in RUNS:
        runs.append(gains[..., start : start + count, :].repeat(width, -2))
        start += count
    return xp.concatenate([*runs, gains[..., -1:, :]], -2)
