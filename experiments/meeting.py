"""A simulated meeting of any length, of which any stretch can be rendered alone.

A talker is a place in the room and a few utterances. Each phrase is a random excerpt of one of
them, at a random speed and level, so no stretch repeats another. If a speaker has too few
utterances, those of others of the same sex are added: the talker's voice then varies.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from scipy.signal import butter, fftconvolve, sosfiltfilt

from experiments.rooms import SAMPLE_RATE, SOURCE_RMS, Responses, read_resampled
from experiments.speech import Speaker

UTTERANCES_PER_TALKER = 6
NOISE_RMS = SOURCE_RMS / 300  # 50 dB down, independent at each microphone
# Some recordings hold more offset and rumble than speech.
HIGH_PASS = butter(4, 60, "highpass", fs=SAMPLE_RATE, output="sos")
# Each kind of episode, with its shortest and longest duration in seconds.
EPISODES = {"turns": (30, 60), "solo": (50, 90), "overlap": (10, 25), "pause": (5, 45)}
AGENDA = ("turns", "overlap", "solo", "turns", "pause", "solo", "overlap")


class Phrase(NamedTuple):
    talker: int
    start: float  # seconds
    seconds: float
    seed: int


class Meeting(NamedTuple):
    utterances: list[list[Float[np.ndarray, " samples"]]]  # of each talker
    phrases: list[Phrase]
    responses: Responses
    sample_rate: int

    def images(self, start: int, stop: int) -> Float[np.ndarray, "talkers channels samples"]:
        """From second `start` up to second `stop`."""
        images = np.zeros((*self.responses.shape[:2], (stop - start) * self.sample_rate), "f4")
        echo = self.responses.shape[-1] / SAMPLE_RATE
        for phrase in self.phrases:
            if start - phrase.seconds - echo < phrase.start < stop:
                first = round(phrase.start * self.sample_rate) - start * self.sample_rate
                sound = self._heard(phrase)[:, max(-first, 0) : images.shape[-1] - first]
                images[phrase.talker, :, max(first, 0) :][:, : sound.shape[1]] += sound
        return images

    def mixture(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        clean = self.images(start, stop).sum(0)
        return clean + NOISE_RMS * np.random.default_rng(start).standard_normal(clean.shape, "f4")

    def _heard(self, phrase: Phrase) -> Float[np.ndarray, "channels samples"]:
        rng, own = np.random.default_rng(phrase.seed), self.utterances[phrase.talker]
        utterance = own[rng.integers(len(own))]
        dry = soxr.resample(utterance / utterance.std(), rng.uniform(0.95, 1.05), 1)
        length = round(phrase.seconds * SAMPLE_RATE)
        first = rng.integers(max(len(dry) - length, 1))
        dry = dry[first : first + length]
        from_ends = np.minimum(np.arange(len(dry)), np.arange(len(dry))[::-1])
        dry = dry * np.minimum(from_ends / (0.02 * SAMPLE_RATE), 1)
        response = self.responses[phrase.talker]
        gain = SOURCE_RMS * rng.uniform(0.7, 1.3) / np.linalg.norm(response[0])
        heard = fftconvolve(gain * dry[None], response, axes=-1)
        return soxr.resample(heard.T, SAMPLE_RATE, self.sample_rate).T


def draw_utterances(
    speakers: Sequence[Speaker], n_talkers: int, rng: np.random.Generator
) -> list[list[Float[np.ndarray, " samples"]]]:
    """No speaker lends a voice to two talkers."""
    left = [speakers[index] for index in rng.permutation(len(speakers))]
    talkers = []
    for speaker in [left.pop() for _ in range(n_talkers)]:
        files = list(speaker.files)
        for other in [one for one in left if one.sex == speaker.sex]:
            if len(files) < UTTERANCES_PER_TALKER:
                files += other.files
                left.remove(other)
        dry = (read_resampled(path)[0] for path in files[:UTTERANCES_PER_TALKER])
        talkers.append([sosfiltfilt(HIGH_PASS, utterance) for utterance in dry])
    return talkers


def draw_phrases(seconds: float, n_talkers: int, rng: np.random.Generator) -> list[Phrase]:
    """The agenda over and over. A shorter meeting of the same seed is the start of a longer."""
    phrases: list[Phrase] = []
    now = 0.0
    while now < seconds:
        for kind in AGENDA:
            stop = now + rng.uniform(*EPISODES[kind])
            everyone = rng.permutation(n_talkers).tolist()
            floors = {"turns": [everyone], "solo": [everyone[:1]], "pause": []}
            for talkers in floors.get(kind, [[one] for one in everyone]):
                phrases += take_turns(talkers, now, stop, rng)
            now = stop
    return [phrase for phrase in phrases if phrase.start < seconds]


def take_turns(
    talkers: Sequence[int], start: float, stop: float, rng: np.random.Generator
) -> Iterator[Phrase]:
    """One after another, with short pauses, and now and then cutting in."""
    turn = 0
    while start < stop - 1:
        seconds = min(rng.uniform(2, 8), stop - start)
        yield Phrase(talkers[turn % len(talkers)], start, seconds, int(rng.integers(2**32)))
        start += seconds + rng.uniform(-0.8 if len(talkers) > 1 else 0.1, 1.2)
        turn += 1
