"""Guided source separation (GSS), on a cACGMM of ten seconds of speech with a class for each place.

Boeddeker et al., "Front-end processing for the CHiME-5 dinner party scenario", CHiME 2018. The
places are fitted anew every ten seconds, so they follow a talker who moves. The diarization finds
its places with the same model.

The two steps are those of `jaxbss.cacgmm`, with weights that vary by frame, so the bins need no
aligning. Our own additions are three. The network's speech mask sets the prior of a last class, the
background. Onsets count most. And a bin with few points borrows from its neighbours, for which all
bins need one whitening that changes slowly with frequency. The recipe can do none of these.

Every window has one shape, and unused classes are switched off, so each program compiles once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbss.kernels import covariance, hermitian
from jaxbss.kernels.arrays import in_threads
from jaxbss.kernels.covariance import Matrices
from jaxbss.kernels.numerics import abs2, averaged, pad_last, tiny
from jaxbss.kernels.planes import Field, PerSource
from jaxbss.kernels.programs import program
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.signal.windows import Window, windows
from jaxbss.spatial import cacgmm
from jaxbss.talkers.network.bands import HOP_LENGTH, N_BINS, N_FFT
from jaxbss.talkers.presence import (
    Activity,
    Samples,
    Signals,
    Sound,
    Turns,
    at_frames,
    some_channels,
)

FRAMES, CONTEXT, CLASSES = 320, 16, 6
SPREAD = 1e-4  # the least width of a place
NEIGHBOURS, BORROWED = 15, 10  # a bin borrows from so many bins as if they were so many points
DOUBT = 0.02  # the background's prior where the network hears only speech
LEAST_SHARE = 1e-3  # of a frame, so that a class can still win one that it has lost
ITERATIONS = 5

PerFrame = Float[Any, "classes frames"]


class Points(NamedTuple):
    """Of one window's spectrogram, as the model sees them."""

    products: Field  # of vectors of unit length
    by_frame: Float[Array, "bins frames entries"]
    speech: Float[Array, "bins frames"]
    weight: Float[Array, "bins frames"]  # high at onsets, ahead of the reflections


class Clusters(NamedTuple):
    """The model's state."""

    covariances: PerSource  # the background's is the last
    counts: Float[Any, "classes+1 bins"]  # of the points behind each
    activity: PerFrame  # the sum of each frame's weighted points
    posteriors: Float[Any, "bins classes+1 frames"]


def guided_separation(
    x: Samples,
    sound: Sound,
    activity: Activity,
    turns: Turns,
    mics: Int[np.ndarray, " talkers"],
    quietness: float,
    n_iter: int = ITERATIONS,
) -> Signals:
    """Each talker's microphone, masked to the speech that comes from their place.

    In noise, what passes for speech but comes from where the noise does is left out too. In a quiet
    room that would be the talkers' own reverberation.
    """
    coarse = sound._replace(X=sound.X[some_channels(len(x))]).at_vad_frames()
    owners = np.repeat(turns[:, None].astype(np.float32), N_BINS, 1)
    placed = np.ones(owners.shape[1:], np.float32)
    whitening = whitening_of(diffuse_covariance(coarse.X))

    def fit(window: Window) -> None:
        start, stop, first, last = window
        if turns[:, start:stop].sum(0).max() < (2 if quietness == 1 else 1):
            return
        seen, kept = slice(first, last), slice(start - first, stop - first)
        ranks = activity[:, seen].sum(1) + turns[:, seen].any(1)
        talkers = np.argsort(-ranks, stable=True)[:CLASSES]
        points = points_of(coarse.frames(seen), whitening)
        found = _guided_posteriors(points, activity[talkers, seen], turns[talkers, seen], n_iter)
        owners[talkers, :, start:stop] *= found[: len(talkers), :, kept] + tiny(found)
        placed[:, start:stop] = ((1 - found[-1]) / (np.asarray(points.speech) + 1e-3))[:, kept]

    in_threads(fit, windows_of(min(turns.shape[1], len(coarse.presence))))
    trust = quietness + (1 - quietness) * placed.clip(0, 1)
    shares = trust[None] * owners / (owners.sum(0, keepdims=True) + tiny(owners) ** 2)
    masks = sound.speech * at_frames(shares, len(sound.presence), HOP_LENGTH)
    return synthesise(masks * analyse(x[mics], N_FFT, HOP_LENGTH), N_FFT, HOP_LENGTH, x.shape[1])


def _guided_posteriors(
    points: Points, activity: Activity, turns: Turns, n_iter: int
) -> Float[np.ndarray, "classes+1 bins frames"]:
    margins = (0, CLASSES - len(turns)), (0, FRAMES - turns.shape[1])
    activity, turns = np.pad(np.float32(activity), margins), np.pad(turns, margins)
    shares = activity / (activity.sum(0) + tiny(activity))
    first = started(points, shares**2)._replace(activity=activity * turns)
    fitted = improved(points, first, turns, np.int32(n_iter))
    return np.asarray(fitted.posteriors).swapaxes(0, 1)


def windows_of(n_frames: int) -> list[Window]:
    """A window costs the same whatever it holds, so each sees all that it can."""

    def widened(start: int, stop: int, *_: int) -> Window:
        first = max(min((start + stop - FRAMES) // 2, n_frames - FRAMES), 0)
        return Window(start, stop, first, min(first + FRAMES, n_frames))

    return [widened(*one) for one in windows(n_frames, FRAMES, CONTEXT)]


def diffuse_covariance(X: Complex[np.ndarray, "channels bins frames"]) -> Matrices:
    """Summed over points that are dying away, which come from the room and not from a talker."""
    power = abs2(X).sum(0)
    weight = (power < pad_last(power, 1, -1)) / (power + tiny(power))
    return covariance.covariances(X.swapaxes(0, 1), weight[:, None])[:, 0]


def whitening_of(diffuse: Matrices) -> Matrices:
    """After it, a place stands out alike whatever the microphones' spacing and gains."""
    smooth = averaged(diffuse.astype(complex), NEIGHBOURS, 0)
    smooth /= covariance.diagonal(smooth).sum(1)[:, None, None] + tiny(smooth)
    return covariance.cholesky(smooth + SPREAD * np.eye(smooth.shape[1]))[1].astype(np.complex64)


def points_of(sound: Sound, whitening: Matrices) -> Points:
    """`sound` is at the VAD frames, and has `FRAMES` of them at most."""
    # In heavy noise the network is sure of nothing, and its best guesses must do.
    speech = np.minimum(sound.speech / (np.quantile(sound.speech[::4], 0.98) + 0.01), 1)
    return _points(*map(padded, (sound.X, speech, sound.presence)), whitening)


def padded(values: np.ndarray) -> np.ndarray:
    return pad_last(values, 0, FRAMES - values.shape[-1])


@program()
def _points(X: Array, speech: Array, presence: Array, whitening: Array) -> Points:
    power, products = abs2(X).sum(0), covariance.directions(whitening, X.swapaxes(0, 1))
    rise = power / (power + pad_last(power, 2, -2) + tiny(power))
    by_frame = products.reshape(len(products), -1, FRAMES).mT
    return Points(products, by_frame, speech, speech**2 * rise * presence[None])


@program()
def started(points: Points, guess: PerFrame) -> Clusters:
    """From each class's share of each frame, which need not cover every frame."""
    speech = points.speech[:, None]
    posteriors = jnp.concatenate([guess[None] * speech, 1 - speech], 1)
    return _maximised(points, posteriors, jnp.ones(()))


@program()
def improved(
    points: Points, clusters: Clusters, allowed: Bool[Array, "classes frames"], n_iter: Array
) -> Clusters:
    """A class takes no point of a frame in which it is not `allowed`."""

    def step(_: Array, clusters: Clusters) -> Clusters:
        trust = (clusters.counts / (clusters.counts + BORROWED))[:, None, None]
        own = clusters.covariances
        smooth = trust * own + (1 - trust) * nearby(own, trust, NEIGHBOURS)
        shares = (averaged(clusters.activity, 3) + LEAST_SHARE) * allowed
        shares /= shares.sum(0, keepdims=True) + tiny(shares)
        background = ((1 + DOUBT - points.speech) / (points.speech + 1e-4))[:, None]
        prior = jnp.concatenate(
            [jnp.broadcast_to(shares, (len(background), *shares.shape)), background], 1
        )
        found = cacgmm.expect(hermitian.loaded(smooth, 0, SPREAD), prior, points.products)
        return _maximised(points, *found)

    return jax.lax.fori_loop(0, n_iter, step, clusters)


def _maximised(points: Points, posteriors: Array, distances: Array) -> Clusters:
    places, background = posteriors[:, :-1], posteriors[:, -1:]
    parts = places * points.weight[:, None], background * (1 - points.speech[:, None])
    weighted = jnp.concatenate(parts, 1)
    covariances = cacgmm.maximise(weighted, distances, points.by_frame)
    return Clusters(covariances, weighted.sum(-1).T, weighted[:, :-1].sum(0), posteriors)


def nearby(values: Any, trust: Any, width: int) -> Any:
    """The weighted mean over neighbours on the last axis."""
    return averaged(values * trust, width) / (averaged(trust, width) + tiny(trust))
