"""A cACGMM of ten seconds of speech, with a class for each place that it comes from.

The two steps are those of `jaxbss.cacgmm`, with weights that vary by frame, so the bins need no
aligning. Our own additions are three. The network's speech mask sets the prior of a last class, the
background. Onsets count most. And a bin with few points borrows from its neighbours.

Every window has one shape, and unused classes are switched off, so each program compiles once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxbss.kernels import covariance, hermitian
from jaxbss.kernels.backend import once
from jaxbss.kernels.numerics import abs2, averaged, pad_last, tiny
from jaxbss.kernels.passes import Field, PerSource
from jaxbss.kernels.programs import program
from jaxbss.signal.windows import Window, windows
from jaxbss.spatial import cacgmm
from jaxbss.talkers.presence import Sound

FRAMES, CONTEXT, CLASSES = 320, 16, 6
SPREAD = 1e-4  # the least width of a place
NEIGHBOURS, BORROWED = 15, 10  # a bin borrows from so many bins as if they were so many points
DOUBT = 0.02  # the background's prior where the network hears only speech
LEAST_SHARE = 1e-3  # of a frame, so that a class can still win one that it has lost

Whitening = Complex[np.ndarray, "bins channels channels"]
PerFrame = Float[Any, "classes frames"]


class Points(NamedTuple):
    products: Field  # of vectors of unit length
    by_frame: Float[Array, "bins frames entries"]
    speech: Float[Array, "bins frames"]
    weight: Float[Array, "bins frames"]  # high at onsets, ahead of the reflections


class Mixture(NamedTuple):
    covariances: PerSource  # the background's is the last
    counts: Float[Any, "classes+1 bins"]  # of the points behind each
    activity: PerFrame  # the sum of each frame's weighted points
    posteriors: Float[Any, "bins classes+1 frames"]


def windows_of(n_frames: int) -> list[Window]:
    """A window costs the same whatever it holds, so each sees all that it can."""

    def widened(start: int, stop: int, *_: int) -> Window:
        first = max(min((start + stop - FRAMES) // 2, n_frames - FRAMES), 0)
        return Window(start, stop, first, min(first + FRAMES, n_frames))

    return [widened(*one) for one in windows(n_frames, FRAMES, CONTEXT)]


def diffuse_covariance(X: Complex[np.ndarray, "channels bins frames"]) -> Whitening:
    """Summed over points that are dying away, which come from the room and not from a talker."""
    power = abs2(X).sum(0)
    weight = (power < pad_last(power, 1, -1)) / (power + tiny(power))
    return covariance.covariances(X.swapaxes(0, 1), weight[:, None])[:, 0]


def whitening_of(diffuse: Whitening) -> Whitening:
    """After it, a place stands out alike whatever the microphones' spacing and gains."""
    smooth = averaged(diffuse.astype(complex), NEIGHBOURS, 0)
    smooth /= covariance.diagonal(smooth).sum(1)[:, None, None] + tiny(smooth)
    return covariance.cholesky(smooth + SPREAD * np.eye(smooth.shape[1]))[1].astype(np.complex64)


def points_of(sound: Sound, whitening: Whitening) -> Points:
    """`sound` is at the VAD frames, and has `FRAMES` of them at most."""
    # In heavy noise the network is sure of nothing, and its best guesses must do.
    speech = np.minimum(sound.speech / (np.quantile(sound.speech[::4], 0.98) + 0.01), 1)
    return _points(*map(padded, (sound.X, speech, sound.presence)), whitening)


def padded(values: np.ndarray) -> np.ndarray:
    return pad_last(values, 0, FRAMES - values.shape[-1])


@program()
def _points(X: Array, speech: Array, presence: Array, whitening: Array) -> Points:
    power, z = abs2(X).sum(0), once(covariance.filtered(whitening, X.swapaxes(0, 1)))
    rise = power / (power + pad_last(power, 2, -2) + tiny(power))
    scale = jax.lax.rsqrt(abs2(z).sum(1, keepdims=True) + tiny(power))
    products = hermitian.outer(*once((z.real * scale, z.imag * scale)))
    by_frame = products.reshape(len(z), -1, FRAMES).mT
    return Points(products, by_frame, speech, speech**2 * rise * presence[None])


@program()
def started(points: Points, guess: PerFrame) -> Mixture:
    """From each class's share of each frame, which need not cover every frame."""
    speech = points.speech[:, None]
    posteriors = jnp.concatenate([guess[None] * speech, 1 - speech], 1)
    return _maximised(points, posteriors, jnp.ones(()))


@program()
def improved(
    points: Points, mixture: Mixture, allowed: Bool[Array, "classes frames"], n_iter: Array
) -> Mixture:
    """A class takes no point of a frame in which it is not `allowed`."""

    def step(_: Array, mixture: Mixture) -> Mixture:
        trust = (mixture.counts / (mixture.counts + BORROWED))[:, None, None]
        own = mixture.covariances
        smooth = trust * own + (1 - trust) * nearby(own, trust, NEIGHBOURS)
        shares = (averaged(mixture.activity, 3) + LEAST_SHARE) * allowed
        shares /= shares.sum(0, keepdims=True) + tiny(shares)
        background = ((1 + DOUBT - points.speech) / (points.speech + 1e-4))[:, None]
        prior = jnp.concatenate(
            [jnp.broadcast_to(shares, (len(background), *shares.shape)), background], 1
        )
        found = cacgmm.expect(hermitian.loaded(smooth, 0, SPREAD), prior, points.products)
        return _maximised(points, *found)

    return jax.lax.fori_loop(0, n_iter, step, mixture)


def _maximised(points: Points, posteriors: Array, distances: Array) -> Mixture:
    places, background = posteriors[:, :-1], posteriors[:, -1:]
    parts = places * points.weight[:, None], background * (1 - points.speech[:, None])
    weighted = once(jnp.concatenate(parts, 1))
    covariances = cacgmm.maximise(weighted, distances, points.by_frame)
    return Mixture(covariances, weighted.sum(-1).T, weighted[:, :-1].sum(0), posteriors)


def nearby(values: Any, trust: Any, width: int) -> Any:
    """The weighted mean over neighbours on the last axis."""
    return averaged(values * trust, width) / (averaged(trust, width) + tiny(trust))
