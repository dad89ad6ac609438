"""What the network reads: single bins where harmonics are strong, bands above, and spatial cues.

No cue depends on the array's geometry. There are two pairs of them. The microphones give one before
any separation, and two beamformers give the other after it. A pair that is not known is zero.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.kernels import covariance
from jaxbss.kernels.arrays import in_blocks, namespace
from jaxbss.kernels.numerics import abs2, pad_last, tiny

SAMPLE_RATE, N_FFT, HOP_LENGTH = 16_000, 1024, 256
N_BINS = N_FFT // 2 + 1
RUNS = ((80, 1), (32, 2), (32, 4), (16, 15))  # so many bands, of so many bins each
WIDTHS = np.repeat([width for _, width in RUNS], [count for count, _ in RUNS])
N_BANDS = len(WIDTHS)
# The bin at 8 kHz is not read, and takes the last band's gain.
BAND_OF_BIN = np.append(np.repeat(np.arange(N_BANDS), WIDTHS), N_BANDS - 1).astype(np.int32)
N_CUES = 4
LAG = 2  # frames: nearer ones overlap so much that any sound is like itself

Cues = Float[Any, "cues bands frames"]
Bands = Float[Any, "bands frames"]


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


def microphone_cues(X: Complex[Any, "channels bins frames"]) -> Cues | None:
    """How unusual each point's direction is, and how like that of a moment before.

    Both are taken after whitening the directions of all points, most of which are the background's.
    """
    if (count := len(X)) == 1:
        return None
    xp, by_bin = namespace(X), in_blocks(_in_each_bin, X.shape[-1], X.swapaxes(0, 1))
    whole, *sums = (to_bands(by_bin[:, k]) for k in range(3))
    novelty, coherence = (one / (whole + tiny(whole)) for one in sums)
    pair = xp.stack([xp.log(novelty + 0.02), 2 * (count * coherence - 1) / (count - 1)])
    return xp.concatenate([pair, 0 * pair])


def _in_each_bin(X: covariance.Vectors) -> Float[Any, "bins 3 frames"]:
    """The power, and its products with the two cues."""
    power = abs2(X).sum(1)
    z = covariance.decorrelated(X * (power + tiny(power))[:, None] ** -0.5, X.shape[-1])[0]
    size = abs2(z).sum(1)
    novelty = size / (size.mean(1, keepdims=True) + tiny(size))
    overlap = abs2((z * pad_last(z, LAG, -LAG).conj()).sum(1))
    coherence = overlap / (size * pad_last(size, LAG, -LAG) + tiny(size))
    return namespace(X).stack([power, power * novelty, power * coherence], 1)


def beamformer_cues(heard: Bands, plain: Bands, difference: Bands) -> Cues:
    """From the powers of a filter's output, of a gentler filter's, and of their difference."""
    xp, whole = namespace(heard, plain, difference), heard + plain + tiny(heard)
    pair = xp.stack([3 * (plain - heard) / whole, 2 * (difference / whole) ** 0.5])
    return xp.concatenate([0 * pair, pair])
