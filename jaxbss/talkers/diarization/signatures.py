"""What a place is known by: its spatial covariance, as vectors that can be added and compared.

Reflections give each place a fine pattern over the bins, which no other seat shares, and which
below 1.5 kHz outlasts a shift of some centimetres. The coarse pattern is the direction, which two
seats can share and a talker who leans back keeps.
"""

import math
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.numerics import averaged
from jaxbss.talkers.mixture import nearby

# The first bin of each band. Bands widen where fine patterns no longer last.
BANDS = np.r_[4:100:2, 100:260:4, 260:512:12]
# The first band of each range that is compared alone: at 0.06, 0.5, 1, 2 and 4 kHz.
RANGES = (0, 14, 32, 56, 88, len(BANDS))
N_PRODUCTS = 2 * (len(RANGES) - 1)
WIDTH = 9  # bands that the coarse pattern is the mean of

Signatures = Float[np.ndarray, "places 2 bands entries"]


def signatures_of(
    sums: Float[np.ndarray, "places entries bins"], counts: Float[np.ndarray, "places bins"]
) -> Signatures:
    """From sums of zzᴴ, of so many points. Chance moves every entry by about as much."""
    sums, counts = (np.add.reduceat(part, BANDS, -1) for part in (sums, counts[:, None]))
    size = math.isqrt(sums.shape[1])
    even = np.eye(size, dtype=np.float32).reshape(1, -1, 1) / size
    mean, trust = (sums - even * counts) / (counts + 1e-3), counts / (counts + 1)
    coarse = nearby(mean, trust, WIDTH)
    parts = (mean - coarse) * np.sqrt(counts * trust), coarse * np.sqrt(averaged(counts, WIDTH))
    return np.stack(parts, 1).swapaxes(2, 3)


def products(ours: Signatures, theirs: Signatures) -> Float[np.ndarray, "ours theirs products"]:
    """Dot products of the fine patterns in each range, and then of the coarse ones."""

    def rows(signatures: Signatures, kind: int, bands: tuple[int, int]) -> np.ndarray:
        return np.float32(signatures[:, kind, slice(*bands)]).reshape(len(signatures), -1)

    spans = [(kind, bands) for kind in range(2) for bands in pairwise(RANGES)]
    return np.stack([rows(ours, *span) @ rows(theirs, *span).T for span in spans], -1)


def cosines(cross: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """From dot products with each other and with themselves; 0 where one side is empty."""
    return (cross / np.sqrt(np.maximum(ours * theirs, 0) + 1e-6)).clip(-1, 1)
