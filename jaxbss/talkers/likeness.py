"""Whether two places are one talker's.

Below 1.5 kHz a room's echoes give each place a fine pattern over the bins, which a shift of some
centimetres keeps and which no other seat shares. The coarse pattern is the direction, which two
seats can share; a talker who leans back keeps only that, and their voice.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.linalg.numerics import tiny, unit
from jaxbss.talkers.places import Places, nearby

BINS = slice(6, 256)  # 94 Hz to 4 kHz: all that counting looks at
FINE, COARSE = slice(6, 90), slice(40, None)  # of those
WIDTH = 21  # bins that the coarse pattern is the mean of
SAME = 0.55  # the least `likeness` of one talker's places
SAME_DIRECTION, SAME_VOICE = 0.07, 0.65

Pairs = Float[np.ndarray, "places places"]


class Marks(NamedTuple):
    """What a place is known by. It is small, so that it can be kept for a whole recording."""

    shape: Float[np.ndarray, "bins entries"]
    points: Float[np.ndarray, "bins 1"]
    spectrum: Float[np.ndarray, " bands"]  # the mean log power, times `amount`
    amount: float

    def joined(self, other: "Marks") -> "Marks":
        points = self.points + other.points
        shape = self.shape + (other.shape - self.shape) * other.points / (points + tiny(points))
        return Marks(shape, points, self.spectrum + other.spectrum, self.amount + other.amount)


def marks_of(places: Places, levels: Float[np.ndarray, "bands ticks"]) -> list[Marks]:
    alone = places.activity * places.shares**2
    parts = places.shapes.swapaxes(0, 1), places.counts.swapaxes(0, 1)
    return list(map(Marks, *parts, alone @ levels.T, alone.sum(1)))


def band_levels(power: Float[np.ndarray, "bins ticks"]) -> Float[np.ndarray, "bands ticks"]:
    """Narrow at first, where a voice's pitch shows."""
    starts = np.unique(np.geomspace(BINS.start, BINS.stop, 30, endpoint=False).astype(int))
    bands = np.add.reduceat(power, starts - BINS.start)
    return np.log(bands + 1e-6 * bands.mean() + tiny(bands))


def likeness(marks: list[Marks], together: np.ndarray | np.bool_ = np.False_) -> Pairs:
    """Above `SAME` for two places of one talker. Nobody leans between two that speak `together`."""
    echoes, direction, voice = cues(marks)
    leaning = (direction < SAME_DIRECTION) & (voice < SAME_VOICE) & ~together
    score = echoes - 0.12 * np.log(direction + 0.01) + 0.3 * leaning
    return np.where(np.eye(len(marks), dtype=bool), -np.inf, score)


def cues(marks: list[Marks]) -> tuple[Pairs, Pairs, Pairs]:
    """The correlation of the fine patterns, and the distances of directions and of voices."""
    shapes, counts = (np.stack([one[k] for one in marks], 1) for k in range(2))
    trust = counts / (counts + 1)
    coarse = nearby(shapes, trust, WIDTH)
    fine = unit(((shapes - coarse) * trust)[FINE].swapaxes(0, 1).reshape(len(marks), -1))
    dots = coarse[COARSE] @ coarse[COARSE].swapaxes(1, 2)
    sizes = np.diagonal(dots, 0, 1, 2)[..., None]
    distances = 1 - 2 * dots / (sizes + sizes.swapaxes(1, 2) + tiny(dots))
    known = nearby(trust, np.ones_like(trust), WIDTH)[COARSE]
    known = known * known.swapaxes(1, 2) + tiny(known)
    spectra = np.stack([one.spectrum / (one.amount + tiny(shapes)) for one in marks])
    voices = (spectra[:, None] - spectra[None]).std(-1)
    return fine @ fine.T, np.average(distances.clip(0), 0, known), voices
