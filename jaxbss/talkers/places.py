"""Sorting the points of a spectrogram by the place that they come from.

The model is a mixture of complex angular central Gaussians. Each place has one share of a tick's
speech in all bins, so the bins need no aligning. One more class, the last, is for the background.
The number of places changes from step to step, so this is NumPy's work.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.dsp.smoothing import averaged
from jaxbss.linalg import hermitian
from jaxbss.linalg.numerics import abs2, pad_last, share, tiny
from jaxbss.talkers.listening import Activity, Sound, some_channels

SPREAD = 1e-4  # the least width of a place
NEIGHBOURS, BORROWED = 15, 10  # a bin borrows from so many bins as if they were so many points
DOUBT = 0.02  # the background's odds where the network hears only speech

Posteriors = Float[np.ndarray, "bins classes ticks"]


class Points(NamedTuple):
    vectors: Complex[np.ndarray, "bins channels ticks"]  # of unit length
    directions: Float[np.ndarray, "bins entries ticks"]  # their packed outer products
    speech: Float[np.ndarray, "bins ticks"]
    weight: Float[np.ndarray, "bins ticks"]  # high where speech sets in, ahead of its echoes

    @classmethod
    def of(cls, sound: Sound) -> "Points":
        X = np.ascontiguousarray(sound.X[some_channels(len(sound.X))].swapaxes(0, 1))
        power = abs2(X).sum(1)
        rise = power / (power + pad_last(power, 2, -2) + tiny(power))
        # In heavy noise the network is sure of nothing, and its best guesses must do.
        speech = np.minimum(sound.speech / (np.quantile(sound.speech[::4], 0.98) + 0.01), 1)
        weight = speech**2 * rise * sound.presence[None]
        vectors = X * (1 / np.sqrt(power + tiny(power)))[:, None]
        return cls(vectors, outer_products(vectors), speech, weight)


class Places(NamedTuple):
    shapes: Float[np.ndarray, "bins classes entries"]  # packed, of unit trace
    counts: Float[np.ndarray, "bins classes 1"]  # of the points behind each shape
    activity: Activity

    @classmethod
    def of(cls, points: Points, activity: Activity) -> "Places":
        """From a guess of when each is active, which need not cover every tick."""
        speech = points.speech[:, None]
        posteriors = np.concatenate([activity.astype(np.float32)[None] * speech, 1 - speech], 1)
        return _fitted(points, posteriors, np.float32(1))

    def improved(self, points: Points, n_iter: int) -> "Places":
        places = self
        for _ in range(n_iter):
            places = _fitted(points, *places.expect(points))
        return places

    def expect(self, points: Points) -> tuple[Posteriors, Posteriors]:
        """The probability that each class owns each point, and the point's distance from it."""
        size, trust = points.vectors.shape[1], self.counts / (self.counts + BORROWED)
        shapes = trust * self.shapes + (1 - trust) * nearby(self.shapes, trust, NEIGHBOURS)
        matrices = hermitian.unpack(shapes.reshape(*shapes.shape[:2], size, size, 1))[..., 0]
        matrices = matrices + SPREAD * np.eye(size)
        scale = np.linalg.det(matrices).real ** (1 / size)
        precisions = hermitian.pack(np.linalg.inv(matrices) * scale[..., None, None])
        distances = np.float32(precisions).reshape(shapes.shape) @ points.directions
        np.maximum(distances, SPREAD, out=distances)
        odds = (nearness := 1 / distances).copy()
        for _ in range(size - 1):  # far faster than a power
            odds *= nearness
        odds[:, :-1] *= self.shares[None]
        odds[:, -1] *= (1 + DOUBT - points.speech) / (points.speech + 1e-4)
        odds *= 1 / (odds.sum(1, keepdims=True) + np.finfo(np.float32).tiny)
        return odds, distances

    @property
    def shares(self) -> Activity:
        return share(averaged(self.activity, 3) + 1e-3)

    def without(self, place: int) -> "Places":
        shapes, counts = (np.delete(part, place, 1) for part in (self.shapes, self.counts))
        return Places(shapes, counts, np.delete(self.activity, place, 0))

    def joined(self, kept: int, other: int) -> "Places":
        shapes, counts, activity = (part.copy() for part in self)
        counts[:, kept] += counts[:, other]
        part = counts[:, other] / (counts[:, kept] + tiny(counts))
        shapes[:, kept] += part * (shapes[:, other] - shapes[:, kept])
        activity[kept] += activity[other]
        return Places(shapes, counts, activity).without(other)


def outer_products(
    vectors: Complex[np.ndarray, "bins channels ticks"],
) -> Float[np.ndarray, "bins entries ticks"]:
    n_bins, size, n_ticks = vectors.shape
    products = np.empty((n_bins, size, size, n_ticks), np.float32)
    for row, vector in zip(products, vectors, strict=True):  # a bin at a time stays in the cache
        row[:] = hermitian.outer(vector.real.copy(), vector.imag.copy())
    return products.reshape(n_bins, size * size, n_ticks)


def nearby(values: np.ndarray, trust: np.ndarray, width: int) -> np.ndarray:
    """The weighted mean over neighbouring bins, which are the first axis."""
    return averaged(values * trust, width, 0) / (averaged(trust, width, 0) + tiny(trust))


def _fitted(points: Points, posteriors: Posteriors, distances: np.ndarray | np.float32) -> Places:
    """Overwrites `posteriors`."""
    posteriors[:, :-1] *= points.weight[:, None]
    posteriors[:, -1] *= 1 - points.speech
    counts, activity = posteriors.sum(-1, keepdims=True), posteriors[:, :-1].sum(0)
    posteriors /= distances
    sums = posteriors @ points.directions.swapaxes(1, 2)
    traces = sums[..., :: points.vectors.shape[1] + 1].sum(-1, keepdims=True)
    return Places(sums / (traces + tiny(traces)), counts, activity)
