"""Guided source separation (GSS), on a cACGMM of ten seconds of speech with a class for each place.

Boeddeker et al., "Front-end processing for the CHiME-5 dinner party scenario", CHiME 2018. The
places are fitted anew every ten seconds, so they follow a talker who moves. The diarization finds
its places with the same model.

The model is `jaxbss.spatial.CACGMM` under other priors, and `jaxbss.run` fits it.

Every window has one shape, and unused classes are switched off, so each program compiles once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbss.core.algorithm import State
from jaxbss.core.loop import run
from jaxbss.core.recipes import combine
from jaxbss.kernels import covariance
from jaxbss.kernels.arrays import in_threads
from jaxbss.kernels.covariance import Matrices
from jaxbss.kernels.matrices import apply, loaded, packed, unpacked
from jaxbss.kernels.numerics import abs2, averaged, pad_last, tiny
from jaxbss.kernels.passes import products_of
from jaxbss.kernels.programs import program
from jaxbss.kernels.pytree import pytree
from jaxbss.kernels.small import scaled
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.signal.windows import Window, windows
from jaxbss.spatial import CACGMM
from jaxbss.spatial.mixture import Mixture, no_whitening, prepare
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

    mixture: Mixture  # of vectors of unit length
    products: Float[Array, "bins frames entries"]  # their zzᴴ, packed
    speech: Float[Array, "bins frames"]
    weight: Float[Array, "bins frames"]  # high at onsets, ahead of the reflections


class Clusters(NamedTuple):
    """The model's state."""

    covariances: Float[
        Any, "classes+1 channels channels bins"
    ]  # packed; the background's is the last
    counts: Float[Any, "classes+1 bins"]  # of the points behind each
    activity: PerFrame  # the sum of each frame's weighted points
    posteriors: Float[Any, "bins classes+1 frames"]


@pytree
class SpeechCACGMM(CACGMM):
    """Weights vary by frame, so the bins need no aligning. Our own additions are three.

    The network's speech mask sets the prior of a last class, the background. Onsets count most. And
    a bin with few points borrows from its neighbours, for which all bins need one whitening that
    changes slowly with frequency. A class takes no point of a frame in which its `activity` is 0.
    """

    speech: Any = None
    weight: Any = None

    whitened = False

    def step(self, state: Any, mixture: Mixture, variances: Any) -> Any:
        trust = (state.counts / (state.counts + BORROWED))[:, None, None]
        smooth = trust * state.covariances + (1 - trust) * nearby(
            state.covariances, trust, NEIGHBOURS
        )
        shares = (averaged(state.activity, 3) + LEAST_SHARE) * self.activity
        shares /= shares.sum(0, keepdims=True) + tiny(shares)
        background = ((1 + DOUBT - self.speech) / (self.speech + 1e-4))[:, None]
        shares = jnp.broadcast_to(shares, (len(background), *shares.shape))
        B, prior = loaded(unpacked(smooth), 0, SPREAD), jnp.concatenate([shares, background], 1)
        return self.fitted(*self.expect(B, prior, mixture), mixture)

    def fitted(self, posteriors: Array, q: Array, mixture: Mixture) -> Clusters:
        places, background = posteriors[:, :-1], posteriors[:, -1:]
        parts = places * self.weight[:, None], background * (1 - self.speech[:, None])
        weighted = jnp.concatenate(parts, 1)
        B = packed(self.maximise(weighted, q, mixture))
        return Clusters(B, weighted.sum(-1).T, weighted[:, :-1].sum(0), posteriors)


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
    power, z = abs2(X).sum(0), apply(whitening, X)
    rise = power / (power + pad_last(power, 2, -2) + tiny(power))
    z = scaled(z, jax.lax.rsqrt(abs2(z).sum(0, keepdims=True) + tiny(z)))
    mixture = prepare(no_whitening(z)._replace(level=jnp.ones((), power.dtype)), z, CLASSES)
    return Points(mixture, products_of(mixture.points), speech, speech**2 * rise * presence[None])


@program()
def started(points: Points, guess: PerFrame) -> Clusters:
    """From each class's share of each frame, which need not cover every frame."""
    speech, model = points.speech[:, None], SpeechCACGMM(speech=points.speech, weight=points.weight)
    posteriors = jnp.concatenate([guess[None] * speech, 1 - speech], 1)
    return model.fitted(posteriors, jnp.ones(()), points.mixture)


@program()
def improved(
    points: Points, clusters: Clusters, allowed: Bool[Array, "classes frames"], n_iter: Array
) -> Clusters:
    algo = combine(SpeechCACGMM(allowed, speech=points.speech, weight=points.weight))
    return run(
        algo, State(points.mixture.whitening, clusters, None), points.mixture, n_iter
    ).spatial


def nearby(values: Any, trust: Any, width: int) -> Any:
    """The weighted mean over neighbours on the last axis."""
    return averaged(values * trust, width) / (averaged(trust, width) + tiny(trust))
