"""A short clip holds little evidence of places, so its count is checked by separating it."""

from typing import NamedTuple

import numpy as np

from jaxbss.dsp.transform import analyse
from jaxbss.linalg.numerics import tiny, unit
from jaxbss.planning.limits import MAX_TALKERS
from jaxbss.source.network.bands import N_FFT
from jaxbss.source.network.layers import Weights
from jaxbss.talkers.cleaning import Touch, cleaned
from jaxbss.talkers.counting import SURE, Found, talkers_in
from jaxbss.talkers.filtering import FIRST, filtered, first_guess
from jaxbss.talkers.listening import Samples, Sound
from jaxbss.talkers.turns import turns_of

BEYOND_DOUBT = 0.95  # the standing of a talker who is not checked
UNLIKE = 0.3  # two voices' spectrograms have a lower cosine


class Evidence(NamedTuple):
    """Of a set of talkers' tracks."""

    likeness: float  # the cosine of the two spectrograms that are most alike
    speaking: float  # the least share of the time in which one is likely to speak
    sure: float  # and in which one surely does
    energy: float  # the least, over the mean
    together: float  # the share of the time in which several speak

    @property
    def has_a_false_one(self) -> bool:
        """The fainter a track, the less like another it need be to pass for that one's echo."""
        return self.likeness > max(0.2 + 0.4 * self.energy, UNLIKE) or self.speaking < 0.1

    @property
    def all_are_distinct(self) -> bool:
        """Only voices that sound together count: one talker's turns also make unlike tracks."""
        is_heard = self.speaking > 0.35 and self.sure > 0.1 and self.energy > 0.05
        return is_heard and self.likeness < UNLIKE and self.together > 0.4


def checked(found: list[Found], x: Samples, sound: Sound, weights: Weights) -> list[Found]:
    """Fewer while a track is another's copy or holds no speech; or more while all are distinct."""
    count = len(found)
    while len(found) > 1 and min(one.standing for one in found) < BEYOND_DOUBT:
        if not _evidence(found, x, sound, weights).has_a_false_one:
            break
        found = talkers_in(sound, len(found) - 1, len(found) - 1)
    while 0 < count == len(found) < MAX_TALKERS:
        more = talkers_in(sound, count := count + 1, count)
        if _evidence(more, x, sound, weights).all_are_distinct:
            found = more
    return found


def _evidence(found: list[Found], x: Samples, sound: Sound, weights: Weights) -> Evidence:
    activity = np.stack([one.activity for one in found])
    turns, best = turns_of(activity), np.array([one.heard.argmax() for one in found])
    outputs = filtered(x, first_guess(x, sound, activity, turns, best), turns, best[:, None], FIRST)
    tracks = [cleaned(*pair, weights, Touch()) for pair in zip(outputs[:, 0], x[best], strict=True)]
    signals, presence = map(np.stack, zip(*tracks, strict=True))
    magnitudes = abs(analyse(signals, N_FFT, N_FFT // 2)).reshape(len(found), -1)
    energy, patterns = (magnitudes**2).sum(1), unit(magnitudes)
    return Evidence(
        np.triu(patterns @ patterns.T, 1).max(),
        (presence > 0.8).mean(1).min(),
        (presence > SURE).mean(1).min(),
        energy.min() / (energy.mean() + tiny(energy)),
        ((presence > 0.5).sum(0) > 1).mean(),
    )
