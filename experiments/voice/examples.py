"""Clips of a voice as the diarization meets it: at a microphone, or out of a beamformer."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy import fft
from scipy.special import softmax

import jaxbss
from experiments.network import clips
from experiments.synthesis import sounds
from experiments.synthesis.draws import LENGTH, TIME, amplitude, convolved, levelled
from experiments.voice.corpus import draw_talkers
from experiments.voice.rooms import Room
from jaxbss.kernels.numerics import abs2, averaged
from jaxbss.signal.transform import analyse
from jaxbss.talkers.network.bands import N_FFT
from jaxbss.talkers.voice.embedding import to_mels

# A change of speed moves the pitch and the formants, and each speed counts as another person.
SPEEDS = 1.075 ** np.arange(-3, 4)
HOP = N_FFT // 2
FRAMES = 64  # of a crop: 2 s
NOISES = 200  # that are kept and used again

Noise = Callable[[], np.ndarray]


class Clip(NamedTuple):
    mels: Float[np.ndarray, "frames mels"]
    speaking: Float[np.ndarray, " frames"]
    person: int


def at_a_microphone(rng: Generator, folders: Sequence, noise: Noise) -> Clip:
    (person, _), (x, rival) = _voices(rng, folders, 2)
    speaking = _speaking(x)
    if rng.random() < 0.2:
        x = x + rival * _part_of_the_time(rng) * amplitude(-rng.uniform(6, 20))
    if rng.random() < 0.85:
        response = sounds.echo(rng, rng.uniform(0.1, 0.9 if rng.random() < 0.3 else 0.6))
        response[0] = amplitude(rng.uniform(-8, 8) if rng.random() < 0.75 else rng.uniform(8, 20))
        x = levelled(convolved(x, response))
    x = x + noise() * amplitude(-_snr(rng))
    if rng.random() < 0.04:
        x = sounds.through_codec(rng, x)
    return Clip(to_mels(abs2(_spectrogram(x))), speaking, person)


def out_of_beamformers(rng: Generator, folders: Sequence, noise: Noise) -> list[Clip]:
    """Two talkers in a room, through `jaxbss.beamform` with masks that err as a cACGMM's do."""
    room, (people, voices) = Room(rng), _voices(rng, folders, 2)
    voices = [x * _part_of_the_time(rng) if rng.random() < 0.5 else x for x in voices]
    heard = [room.response(k) * fft.rfft(x) for k, x in enumerate(voices)]
    heard.append(room.from_all_sides(np.stack([noise() for _ in room.mics])))
    gains = amplitude(np.array([0, rng.normal(0, 4), -_snr(rng)]))
    parts = fft.irfft(np.stack(heard))
    parts *= (gains / (parts.std((1, 2)) + 1e-12))[:, None, None]
    X, powers = _spectrogram(parts.sum(0)), abs2(_spectrogram(parts[:, 0]))
    errors = averaged(rng.standard_normal(powers.shape, np.float32), 3) * rng.uniform(1, 4)
    masks = softmax(rng.uniform(0.5, 1.2) * np.log(powers + 1e-9) + errors, 0)[:2]
    kind = rng.choice(["mvdr", "mwf", "masks"], p=[0.4, 0.35, 0.25])
    Y = X[:1] * masks if kind == "masks" else np.asarray(jaxbss.beamform(X, masks, str(kind)))
    floor = 1 if rng.random() < 0.5 else rng.uniform(0.1, 0.7)
    outputs = to_mels(np.float32(abs2(Y) * (floor + (1 - floor) * masks) ** 2))
    return list(map(Clip, outputs, map(_speaking, voices), people))


def fresh_clips(rng: Generator, folders: Sequence, noises: Sequence) -> Iterator[list[Clip]]:
    """Without end, one room's at a time."""
    speech = [x for folder in folders for x in folder]
    backgrounds: deque[np.ndarray] = deque(maxlen=NOISES)

    def noise() -> np.ndarray:
        if len(backgrounds) < 8 or rng.random() < 0.05:
            backgrounds.append(sounds.noise(rng, speech, noises))
        one = backgrounds[rng.integers(len(backgrounds))]
        return np.roll(one, rng.integers(len(one)))

    while True:
        if rng.random() < 0.2:
            yield out_of_beamformers(rng, folders, noise)
        else:
            yield [at_a_microphone(rng, folders, noise)]


def cropped(rng: Generator, clip: Clip, is_coloured: bool = True) -> Clip:
    """Where the talker speaks, through another microphone, with some bands and frames lost."""
    starts = rng.integers(len(clip.mels) - FRAMES + 1, size=3)
    start = max(starts, key=lambda at: min(clip.speaking[at : at + FRAMES].mean(), 0.6))
    mels = clip.mels[start : start + FRAMES]
    if is_coloured:
        mels = mels * to_mels(_colour(rng)[:, None] ** 2) / _FLAT
    mels = mels * (amplitude(rng.normal(0, 8)) / (mels.mean() + 1e-12))
    if rng.random() < 0.4:  # SpecAugment: Park et al., Interspeech 2019
        first = rng.integers(mels.shape[1])
        lost = mels[:, first : first + rng.integers(1, 12)]
        lost[:] = np.exp(np.log(lost + 1e-12).mean())
    return Clip(np.float32(mels), clip.speaking[start : start + FRAMES], clip.person)


_FLAT = to_mels(np.ones((N_FFT // 2 + 1, 1), np.float32))


def _colour(rng: Generator) -> np.ndarray:
    """A recording's own colour is part of the evidence, so it is not always hidden."""
    return np.float32(sounds.microphone(rng) ** rng.uniform(0.3, 1))


def _voices(rng: Generator, folders: Sequence, count: int) -> tuple[list[int], list[np.ndarray]]:
    talkers = [x for folder in folders for x in folder]
    chosen, speeds = draw_talkers(rng, folders, count), rng.integers(len(SPEEDS), size=count)
    voices = [
        levelled(sounds.at_speed(rng, talkers[k], SPEEDS[speed] * rng.uniform(0.99, 1.01)))
        for k, speed in zip(chosen, speeds, strict=True)
    ]
    return (chosen * len(SPEEDS) + speeds).tolist(), voices


def _snr(rng: Generator) -> float:
    return rng.uniform(0, 12) if rng.random() < 0.25 else rng.uniform(12, 35)


def _part_of_the_time(rng: Generator) -> np.ndarray:
    return np.float32((TIME + rng.uniform(0, TIME[-1])) % TIME[-1] < rng.uniform(2, 3.5))


def _speaking(x: np.ndarray) -> np.ndarray:
    return np.float32(np.pad(x.reshape(LENGTH // HOP, HOP).var(1), (0, 1)) > clips.SPEAKING)


def _spectrogram(x: np.ndarray) -> np.ndarray:
    return analyse(np.float32(x), N_FFT, HOP)
