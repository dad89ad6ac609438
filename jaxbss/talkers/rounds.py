"""The filters and the network take turns: each starts from the other's result."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.arrays import in_threads
from jaxbss.kernels.numerics import abs2, peak, tiny, unit
from jaxbss.talkers.beamforming import FIRST, MVDR, SECOND, Signals, WienerFilter, beamformed
from jaxbss.talkers.blind import Mics, Outputs, separated_blindly
from jaxbss.talkers.excerpt import Excerpt
from jaxbss.talkers.guidance import guided_separation
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.postfilter import guessed
from jaxbss.talkers.presence import Samples, Sound, listen, some_channels, vad_frames
from jaxbss.talkers.roster import Roster
from jaxbss.talkers.turns import Turns, are_taken, turns_of

QUIET, NOISY = 0.04, 0.12  # the share of the sound that is not speech
SILENT, AUDIBLE = -33.0, -26.0  # dB: the steady noise under the whole sound
SHORTEST_BLIND = vad_frames(2.5)
AT_ODDS, AT_ONE = 0.9, 0.97  # the cosine of two guesses of a talker
WEIGHT_IN_NOISE = 0.25  # more would cut whole bands of the voice
# Frames overlap by three quarters, so every second one says nearly as much. It also lets a
# stretch's own frames count double, which suits talkers who shift between turns.
STRIDE_IN_TURNS = 2
ITERATIONS_IN_TURNS = 10  # no later round mends the places, and those side by side part slowly


class Beamformed(NamedTuple):
    outputs: Outputs
    plain: Outputs | None  # in noise: each talker unharmed, with more of the noise
    quietness: float  # 1 where the talkers are each other's only noise; 0 in heavy noise
    solitude: float  # 1 for one talker in a silent room, where there is nothing to take out


def outputs_of(
    x: Samples, roster: Roster, mics: Mics, weights: Weights, dry: bool, sound: Sound | None = None
) -> Beamformed:
    """Each talker's first microphone must be their best."""
    turns, best, sound = turns_of(roster.activity), mics[:, 0], sound or listen(x, weights)
    quietness = quietness_of(sound)
    solitude = quietness * silence_of(sound) if len(turns) == 1 else 0.0
    if len(x) == 1:
        return Beamformed(x[mics], x[mics], quietness, solitude)

    guidance = partial(guided_separation, x, sound, roster.activity, turns, best, quietness)
    if quietness and not dry and are_taken(turns):
        # Each is heard alone so often that the guided masks are as good a guess as a round gives.
        guides, settings = guidance(ITERATIONS_IN_TURNS), _second(quietness)
        outputs = beamformed(x, guides, turns, mics, settings._replace(stride=STRIDE_IN_TURNS))
    else:
        outputs, guides = _two_rounds(x, guidance(), turns, mics, weights, dry, quietness)
    if quietness == 1:
        return Beamformed(outputs, None, quietness, solitude)
    plain = plain_of(outputs, beamformed(x, guides, turns, mics, MVDR), quietness)
    return Beamformed(outputs, plain, quietness, solitude)


def _two_rounds(
    x: Samples,
    guided: Signals,
    turns: Turns,
    mics: Mics,
    weights: Weights,
    dry: bool,
    quietness: float,
) -> tuple[Outputs, Signals]:
    """The outputs, and the guesses for MVDR."""
    first, best = beamformed(x, guided, turns, mics, FIRST), mics[:, 0]
    guesses, guides = guesses_from(first, x[best], turns, weights, dry)
    # Where all talk at once, their turns tell nothing, and their independence tells more.
    at_once = turns.all() and turns.shape[1] > SHORTEST_BLIND
    if at_once and 1 < len(turns) <= len(some_channels(len(x))):
        blind = separated_blindly(x, first, guesses, mics)
        if quietness or _tells_apart(guesses, blind[:, 0]):
            first, others = blind, guesses_from(blind, x[best], turns, weights, dry)
            share = _share_of_places(guesses, others[0], quietness)
            guesses, guides = others + share * (np.stack([guesses, guides]) - others)
    return second_round(x, first, guesses, turns, mics, quietness), guides


def guesses_from(
    outputs: Outputs, heard: Signals, turns: Turns, weights: Weights, dry: bool
) -> Float[np.ndarray, "2 talkers samples"]:
    def guess(output: np.ndarray, microphone: np.ndarray, turn: np.ndarray) -> np.ndarray:
        own = Excerpt.around(turn)
        return own.put_back(guessed(own.of(output), own.of(microphone), weights, dry), len(output))

    return np.stack(in_threads(guess, outputs[:, 0], heard, turns), 1)


def second_round(
    x: Samples, first: Outputs, guesses: Signals, turns: Turns, mics: Mics, quietness: float
) -> Outputs:
    second = beamformed(x, guesses, turns, mics, _second(quietness))
    # The two filters err in different ways, but the first lets more noise through.
    return second + quietness / 2 * (first - second)


def _second(quietness: float) -> WienerFilter:
    return SECOND._replace(distortion_weight=WEIGHT_IN_NOISE ** (1 - quietness))


def plain_of(outputs: Any, mvdr: Any, quietness: Any) -> Any:
    """In a quiet room the Wiener filters colour nothing, and they cancel far more than MVDR."""
    return mvdr + quietness * (outputs - mvdr)


def _tells_apart(by_place: Signals, blind: Signals) -> bool:
    """Whether each guess is most like its own output.

    In heavy noise `auto` may part the noise from the speech instead, and leave two talkers in one.
    """
    level = peak(blind)
    cosines = unit(by_place / level) @ unit(blind / level).T
    return bool((cosines.argmax(1) == np.arange(len(blind))).all())


def _share_of_places(by_place: Signals, blind: Signals, quietness: float) -> float:
    """A half. But where the two differ much in a quiet room, it is the places that are wrong."""
    level = peak(blind)
    agreement = (unit(by_place / level) * unit(blind / level)).sum(1).min()
    return (1 - quietness * float(np.interp(agreement, (AT_ODDS, AT_ONE), (1, 0)))) / 2


def quietness_of(sound: Sound) -> float:
    return float(np.clip((NOISY - _noise(sound).mean()) / (NOISY - QUIET), 0, 1))


def silence_of(sound: Sound) -> float:
    """The median passes over plosives, which the network may take for clatter.

    A low quantile of the sound itself would need pauses, and take reverberation for noise.
    """
    steady = np.median(_noise(sound))
    return float(np.interp(10 * np.log10(steady + tiny(steady)), (SILENT, AUDIBLE), (1, 0)))


def _noise(sound: Sound) -> Float[np.ndarray, " frames"]:
    """The power of what is not speech, over the mean power of the whole sound."""
    power = abs2(sound.X).mean(0)
    return ((1 - sound.speech) * power).mean(0) / (power.mean() + tiny(power))
