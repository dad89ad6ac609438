"""Spatial filters for each talker and stretch, fitted to a guess of the talker."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbss.dsp.transform import analyse, synthesise
from jaxbss.linalg.arrays import in_threads, namespace
from jaxbss.linalg.numerics import abs2, matmul, pad_last, peak, tiny
from jaxbss.source.network.bands import HOP_LENGTH, N_FFT, SAMPLE_RATE
from jaxbss.spatial.regression import POWER_FLOOR, blurred, fit_filters, with_lags
from jaxbss.talkers.listening import Activity, Samples, Sound, at_frames, some_channels
from jaxbss.talkers.places import Places, Points
from jaxbss.talkers.turns import Stretch, Turns, stretches

BLOCK = 2**16  # points that are fitted at once
GUESS_ITERATIONS = 5

Signals = Float[Any, "talkers samples"]


class Span(NamedTuple):
    """What a filter sees of the microphones, and how it weighs its two aims."""

    n_fft: int
    lags: range
    zeal: float = 1.0  # for cancelling the rest, against that for keeping the talker whole


FIRST, SECOND = Span(4096, range(-1, 2)), Span(2048, range(-1, 5))


def first_guess(
    x: Samples, sound: Sound, activity: Activity, turns: Turns, mics: Int[np.ndarray, " talkers"]
) -> Signals:
    """Each talker's microphone, masked to the speech that comes from their place."""
    masks = sound.speech * at_frames(turns, len(sound.presence), HOP_LENGTH)[:, None]
    if len(masks) > 1:
        points, n_ticks = Points.of(sound.at_ticks()), len(sound.presence) // 2
        activity, turns = (pad_last(one, 0, n_ticks - one.shape[1]) for one in (activity, turns))
        shares = activity / (activity.sum(0) + tiny(activity))
        places = Places.of(points, shares**2)._replace(activity=activity * turns)
        posteriors, _ = places.improved(points, GUESS_ITERATIONS).expect(points)
        owners = posteriors[:, :-1].swapaxes(0, 1) * turns[:, None]
        owners /= owners.sum(0, keepdims=True) + tiny(owners) ** 2
        masks *= at_frames(owners, len(sound.presence), HOP_LENGTH)
    return synthesise(masks * analyse(x[mics], N_FFT, HOP_LENGTH), N_FFT, HOP_LENGTH, x.shape[1])


def filtered(
    x: Samples,
    guesses: Signals,
    turns: Turns,
    mics: Int[np.ndarray, "talkers microphones"],
    span: Span,
) -> Float[Any, "talkers microphones samples"]:
    """Each talker at their microphones, and zero between turns. `guesses` are at the first."""
    xp, level, frame = namespace(x, guesses), peak(x), (span.n_fft, span.n_fft // 4)
    used = np.union1d(some_channels(len(x)), mics)
    X, Y = in_threads(lambda y: analyse(y / level, *frame), [x[used], guesses])
    plan = list(stretches(at_frames(turns, X.shape[-1], frame[1]), SAMPLE_RATE / frame[1]))
    mics = np.searchsorted(used, mics)
    own, rest = in_threads(lambda Z: blurred(abs2(Z)), [Y, X[mics[:, 0]] - Y])
    width = BLOCK // X.shape[-1] + 1 if xp is np else X.shape[1]
    blocks = (
        [part[:, first : first + width] for first in range(0, X.shape[1], width)]
        for part in (X, own, rest)
    )
    fit = partial(_fit_bins, plan=plan, mics=mics, span=span)
    return synthesise(xp.concatenate(in_threads(fit, *blocks), 2), *frame, x.shape[1]) * level


def _fit_bins(
    X: Complex[Any, "channels bins frames"],
    own: Float[Any, "talkers bins frames"],
    rest: Float[Any, "talkers bins frames"],
    plan: Sequence[Stretch],
    mics: Int[np.ndarray, "talkers microphones"],
    span: Span,
) -> Complex[Any, "talkers microphones bins frames"]:
    xp, X = namespace(X, own), X.swapaxes(0, 1)
    lagged = with_lags(X, span.lags, X.shape[-1])
    parts: list[list[Any]] = [[] for _ in mics]
    wait: Any = 0
    for frames, talkers, lessons in plan:
        examples, applied = xp.take(lagged, lessons, -1), lagged[..., frames]
        for talker, part in enumerate(parts):
            if talker not in talkers:
                part.append(xp.zeros((len(X), mics.shape[1], applied.shape[-1]), X.dtype))
                continue
            powers = [xp.take(power[talker], lessons, -1)[:, None] for power in (own, rest)]
            mean = (powers[0] + powers[1]).mean(-1, keepdims=True) + tiny(own)
            cancel, keep = (1 / (power / mean + POWER_FLOOR) for power in powers)
            heard = xp.take(X[:, mics[talker]], lessons, -1)
            filters = fit_filters(examples, heard, span.zeal * cancel + wait, keep)
            # Each fit waits for the last. On a CPU, JAX's batched solves can deadlock if as many
            # run at once as there are cores.
            wait = 0 if xp is np else 0 * filters.real.ravel()[0]
            part.append(matmul(filters, applied))
    return xp.stack([xp.concatenate(part, -1) for part in parts]).swapaxes(1, 2)
