"""Guided source separation (GSS): Boeddeker et al., "Front-end processing for the CHiME-5 dinner
party scenario", CHiME 2018.

The places are fitted anew every ten seconds, so they follow a talker who moves.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxbss.kernels.arrays import in_threads
from jaxbss.kernels.numerics import tiny
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.signal.windows import Window
from jaxbss.talkers import mixture
from jaxbss.talkers.beamforming import Signals
from jaxbss.talkers.mixture import CLASSES, FRAMES, Points
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT
from jaxbss.talkers.presence import Activity, Samples, Sound, at_frames, some_channels
from jaxbss.talkers.turns import Turns

ITERATIONS = 5

Owners = Float[np.ndarray, "talkers bins vad_frames"]


def guided_separation(
    x: Samples,
    sound: Sound,
    activity: Activity,
    turns: Turns,
    mics: Int[np.ndarray, " talkers"],
    quietness: float = 1.0,
    n_iter: int = ITERATIONS,
) -> Signals:
    """Each talker's microphone, masked to the speech that comes from their place.

    In noise, what passes for speech but comes from where the noise does is left out too. In a quiet
    room that would be the talkers' own reverberation.
    """
    owners = _owners(sound.at_vad_frames(), activity, turns, quietness, n_iter)
    masks = sound.speech * at_frames(owners, len(sound.presence), HOP_LENGTH)
    return synthesise(masks * analyse(x[mics], N_FFT, HOP_LENGTH), N_FFT, HOP_LENGTH, x.shape[1])


def _owners(
    sound: Sound, activity: Activity, turns: Turns, quietness: float, n_iter: int
) -> Owners:
    sound = sound._replace(X=sound.X[some_channels(len(sound.X))])
    owners = np.repeat(turns[:, None].astype(np.float32), len(sound.speech), 1)
    placed = np.ones(owners.shape[1:], np.float32)
    whitening = mixture.whitening_of(mixture.diffuse_covariance(sound.X))

    def fit(window: Window) -> None:
        start, stop, first, last = window
        if turns[:, start:stop].sum(0).max() < (2 if quietness == 1 else 1):
            return
        seen, kept = slice(first, last), slice(start - first, stop - first)
        ranks = activity[:, seen].sum(1) + turns[:, seen].any(1)
        talkers = np.argsort(-ranks, stable=True)[:CLASSES]
        points = mixture.points_of(Sound(*(part[..., seen] for part in sound)), whitening)
        found = _posteriors(points, activity[talkers, seen], turns[talkers, seen], n_iter)
        owners[talkers, :, start:stop] *= found[: len(talkers), :, kept] + tiny(found)
        placed[:, start:stop] = ((1 - found[-1]) / (np.asarray(points.speech) + 1e-3))[:, kept]

    in_threads(fit, mixture.windows_of(min(turns.shape[1], len(sound.presence))))
    trust = quietness + (1 - quietness) * placed.clip(0, 1)
    return trust[None] * owners / (owners.sum(0, keepdims=True) + tiny(owners) ** 2)


def _posteriors(points: Points, activity: Activity, turns: Turns, n_iter: int) -> Owners:
    margins = (0, CLASSES - len(turns)), (0, FRAMES - turns.shape[1])
    activity, turns = np.pad(np.float32(activity), margins), np.pad(turns, margins)
    shares = activity / (activity.sum(0) + tiny(activity))
    first = mixture.started(points, shares**2)._replace(activity=activity * turns)
    fitted = mixture.improved(points, first, turns, np.int32(n_iter))
    return np.asarray(fitted.posteriors).swapaxes(0, 1)
