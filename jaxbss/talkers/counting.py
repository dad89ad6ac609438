"""The talkers of one window: too many places are proposed, and then joined or dropped."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.dsp.smoothing import averaged, runs
from jaxbss.linalg.numerics import abs2, share, tiny, unit
from jaxbss.planning.limits import MAX_TALKERS
from jaxbss.talkers import likeness
from jaxbss.talkers.likeness import Marks
from jaxbss.talkers.listening import TICK_SECONDS, Activity, Sound, ticks
from jaxbss.talkers.places import Places, Points, outer_products

LIKELY, SURE = 0.85, 0.97  # of the network, that there is speech
FEWEST_PLACES, MOST_PLACES, SECONDS_PER_PLACE = 4, 16, 3
SHORT = ticks(20)  # a shorter window is cut finer, and gets more iterations
FAINT = 0.15  # of the usual speech in a tick: to lead fainter ones counts for little
NEAR = ticks(2) | 1
BLENDED = 0.66  # the least likeness of two places where both are active, and so blend anyway
CONVINCING = 0.62  # the least `_standing` of a talker


class Found(NamedTuple):
    marks: Marks
    activity: Float[np.ndarray, " ticks"]
    standing: float
    heard: Float[np.ndarray, " channels"]  # the talker's energy in each


def talkers_in(sound: Sound, least: int = 0, most: int = MAX_TALKERS) -> list[Found]:
    sound = sound.at_ticks(likeness.BINS)
    if not most or not sound.speech.any() or not (least or has_speech(sound.presence)):
        return []
    points, power = Points.of(sound), abs2(sound.X)
    levels, n_iter = likeness.band_levels(power.sum(0)), 3 if len(sound.presence) < SHORT else 1
    count = FEWEST_PLACES + int(sound.presence.sum() * TICK_SECONDS / SECONDS_PER_PLACE)
    guess = _proposals(points, max(min(count, MOST_PLACES), least + 2))
    places = Places.of(points, guess)._replace(activity=0 * guess).improved(points, 5)
    while (count := len(places.activity)) > max(least, 1):
        standing, seconds = _standing(places), unit(averaged(places.activity, ticks(1) | 1))
        alike = likeness.likeness(likeness.marks_of(places, levels), seconds @ seconds.T > 0.5)
        if alike.max() > likeness.SAME or (count > most and standing.min() > CONVINCING):
            places = places.joined(*sorted(map(int, divmod(alike.argmax(), count))))
        elif standing.min() <= CONVINCING:
            places = places.without(int(standing.argmin()))
        elif pair := _handover(places, points, levels):
            places = places.joined(*pair)
        else:
            break
        places = places.improved(points, n_iter)
    posteriors = places.expect(points)[0][:, :-1] * sound.speech[:, None]
    heard = (posteriors @ power.transpose(1, 2, 0)).sum(0)
    marks = likeness.marks_of(places, levels)
    return list(map(Found, marks, places.activity, _standing(places), heard))


def has_speech(presence: Float[np.ndarray, " ticks"]) -> bool:
    """A bass or a crowd is often likely to be speech, but of a voice the network is mostly sure."""
    likely, sure = (np.diff(runs(presence > p, least=3)).sum() for p in (LIKELY, SURE))
    return bool(sure >= max(ticks(0.15), likely / 2) or sure >= max(ticks(0.6), len(presence) / 16))


def _standing(places: Places) -> Float[np.ndarray, " places"]:
    """A talker leads when speaking, or else speaks much. Echoes and blends do neither."""
    amount = places.activity.sum(1)
    speech = places.activity.sum(0)
    lead = (
        places.shares * speech / (speech + FAINT * np.average(speech, weights=speech + 1e-6) + 1e-6)
    )
    return (places.activity * lead).sum(1) / (amount + tiny(amount)) + share(amount)


def _handover(places: Places, points: Points, levels: np.ndarray) -> tuple[int, int] | None:
    """Two places that are alike around the time when one gives way to the other: a talker walks."""
    around = averaged(places.activity, NEAR)
    around /= around.max(1, keepdims=True) + tiny(around)
    for pair in combinations(range(len(around)), 2):
        for both, least in _meetings(around[list(pair)]):
            near = Points(*(part[..., both] for part in points))
            local = places._replace(activity=places.activity[:, both]).improved(near, 1)
            if likeness.likeness(likeness.marks_of(local, levels[:, both]))[pair] > least:
                return pair
    return None


def _meetings(around: Float[np.ndarray, "2 ticks"]) -> Iterator[tuple[np.ndarray, float]]:
    """Ticks in which one may give way to the other, and the likeness there that would prove it."""
    both, n_ticks = np.flatnonzero(around.min(0) > 0.25), around.shape[1]
    if NEAR / 4 < len(both) < min(4 * NEAR, n_ticks / 3):
        yield both, BLENDED
    done = np.cumsum(around**2, 1)
    lead = abs(np.subtract(*done / (done[:, -1:] + tiny(done))))
    span = np.flatnonzero(abs(np.arange(n_ticks) - lead.argmax()) < NEAR / 2)
    if lead.max() > 0.8 and len(span) < n_ticks / 3 and around[:, span].mean(1).min() > 0.05:
        yield span, likeness.SAME  # one has all but ended when the other begins


def _proposals(points: Points, count: int) -> Activity:
    """Short segments, each as like as can be to the speech that those before it do not resemble."""
    n_bins, size, n_ticks = points.vectors.shape
    length = 3 if n_ticks < SHORT else 6
    starts, u = np.arange(0, n_ticks, length), points.vectors
    identity = np.eye(size, dtype=np.float32)
    covariance = u @ u.conj().swapaxes(1, 2) / n_ticks + 1e-4 * identity
    white = np.linalg.inv(np.linalg.cholesky(covariance)) @ u
    white *= np.sqrt(points.weight / (abs2(white).sum(1) + tiny(u)))[:, None]
    weights = np.add.reduceat(points.weight, starts, -1)
    padded = np.pad(white, ((0, 0), (0, 0), (0, -n_ticks % length)))
    sums = sum(outer_products(padded[..., k::length]) for k in range(length))
    sums = sums - identity.reshape(-1, 1) / size * weights[:, None]
    patterns = unit((sums / np.sqrt(weights + 0.5)[:, None]).reshape(n_bins * size**2, -1).T)
    alike = (patterns @ patterns.T).clip(0)
    np.fill_diagonal(alike, 0)
    np.fill_diagonal(alike, alike.max(1))
    speech = weights.mean(0)
    speech = np.minimum(1, speech / (0.5 * np.quantile(speech, 0.9) + tiny(speech)))
    covered, chosen = np.zeros_like(speech), []
    for _ in range(count):
        chosen.append(((alike - covered).clip(0) ** 2 @ speech * speech).argmax())
        covered = np.maximum(covered, alike[chosen[-1]])
    odds = np.float64(alike[chosen] + 1e-3) ** 6
    guess = odds / odds.sum(0) * covered / (covered.max() + tiny(covered))
    return np.float32(guess).repeat(length, 1)[:, :n_ticks]
