"""The filters and the network take turns: each starts from the other's result."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbss.linalg.arrays import in_threads
from jaxbss.linalg.assignment import best_order
from jaxbss.linalg.numerics import abs2, peak, tiny, unit
from jaxbss.planning import plan as planning
from jaxbss.planning.options import Options
from jaxbss.separation.long.excerpts import fade_from
from jaxbss.separation.whole import execute
from jaxbss.source.network.bands import SAMPLE_RATE
from jaxbss.source.network.layers import Weights
from jaxbss.talkers.cleaning import Touch, cleaned
from jaxbss.talkers.filtering import FIRST, SECOND, Signals, filtered, first_guess
from jaxbss.talkers.listening import Samples, Sound, listen, some_channels, ticks
from jaxbss.talkers.roster import Roster
from jaxbss.talkers.turns import turns_of

QUIET, NOISY = 0.04, 0.12  # the share of the sound that is not speech
SILENT, AUDIBLE = -33.0, -26.0  # dB: the steady noise under the whole sound
SHORTEST_BLIND = ticks(2.5)
AT_ODDS, AT_ONE = 0.9, 0.97  # the cosine of two guesses of a talker
LONGEST_BLIND, JOINT = 16 * SAMPLE_RATE, SAMPLE_RATE // 4  # samples
ZEAL_IN_NOISE = 0.25  # more would cut whole bands of the voice

Outputs = Float[Any, "talkers microphones samples"]


class Filtered(NamedTuple):
    outputs: Outputs
    plain: Outputs  # each talker unharmed, without the others but with the noise
    quietness: float  # 1 where the talkers are each other's only noise; 0 in heavy noise
    solitude: float  # 1 for one talker in a silent room, where there is nothing to take out


def outputs_of(
    x: Samples,
    roster: Roster,
    mics: Int[np.ndarray, "talkers microphones"],
    weights: Weights,
    dry: bool,
) -> Filtered:
    """Each talker's first microphone must be their best."""
    turns, best, sound = turns_of(roster.activity), mics[:, 0], listen(x, weights)
    quietness = _quietness(sound)

    def improved(outputs: Outputs) -> Signals:
        def clean(output: Any, microphone: Any) -> Any:
            return cleaned(output, microphone, weights, Touch(dry)).signal

        return np.stack(in_threads(clean, outputs[:, 0], x[best]))

    first = filtered(x, first_guess(x, sound, roster.activity, turns, best), turns, mics, FIRST)
    guesses, plain = improved(first), x[mics] if len(turns) == 1 else None
    # Where all talk at once, their turns tell nothing, and their independence tells more.
    at_once = turns.all() and turns.shape[1] > SHORTEST_BLIND
    if at_once and 1 < len(turns) <= len(some_channels(len(x))):
        plain = first = _blind(x, guesses, mics)
        guesses = _pooled(guesses, improved(first), quietness)
    zeal = ZEAL_IN_NOISE ** (1 - quietness)
    second = filtered(x, guesses, turns, mics, SECOND._replace(zeal=zeal))
    # The two filters err in different ways, but the first lets more noise through.
    outputs = second + quietness / 2 * (first - second)
    solitude = quietness * _silence(sound) if len(turns) == 1 else 0.0
    return Filtered(outputs, outputs if plain is None else plain, quietness, solitude)


def _pooled(by_place: Signals, blind: Signals, quietness: float) -> Signals:
    """Their mean. But where they differ much in a quiet room, it is the places that are wrong."""
    level = peak(blind)
    agreement = (unit(by_place / level) * unit(blind / level)).sum(1).min()
    doubt = quietness * float(np.interp(agreement, (AT_ODDS, AT_ONE), (1, 0)))
    return blind + (1 - doubt) / 2 * (by_place - blind)


def _quietness(sound: Sound) -> float:
    power = abs2(sound.X).mean(0)
    noise = ((1 - sound.speech) * power).sum() / (power.sum() + tiny(power))
    return float(np.clip((NOISY - noise) / (NOISY - QUIET), 0, 1))


def _silence(sound: Sound) -> float:
    """A tenth of a steady noise's points lie under a tenth of its mean power."""
    power = abs2(sound.at_ticks().X[0])
    steady = 10 * np.quantile(power, 0.1, 1).mean() / (power.mean() + tiny(power))
    return float(np.interp(10 * np.log10(steady + tiny(power)), (SILENT, AUDIBLE), (1, 0)))


def _blind(x: Samples, guesses: Signals, mics: Int[np.ndarray, "talkers microphones"]) -> Outputs:
    """What `auto` finds, in the order of the guesses. It works in pieces, to bound its memory."""
    length, end = x.shape[1], 0
    outputs = np.zeros((*mics.shape, length), np.float32)
    for start, stop in pairwise(np.linspace(0, length, -(-length // LONGEST_BLIND) + 1, dtype=int)):
        span = slice(start, min(stop + JOINT, length))
        piece = _blind_piece(x[:, span], guesses[:, span], mics)
        if end:
            fade_from(outputs[..., start:end], piece)
        outputs[..., span], end = piece, span.stop
    return outputs


def _blind_piece(x: Samples, guesses: Signals, mics: np.ndarray) -> Outputs:
    used, level = np.union1d(some_channels(len(x)), mics), peak(x)
    options = Options("auto", len(guesses), ref_mic=None)
    plan = planning.plan(len(used), x.shape[1], SAMPLE_RATE, options)
    everywhere, mics = np.arange(len(used), dtype=np.int32), np.searchsorted(used, mics)
    seed = np.zeros((), np.uint32)
    images = np.asarray(execute(x[used] / level, everywhere, seed, None, plan, SAMPLE_RATE)[0])
    likeness = np.einsum("jil,il->ij", unit(images[:, mics[:, 0]]), unit(guesses / level))
    return images[best_order(likeness)[:, None], mics] * level
