"""The demo's two voices, and a third made of the first, around a circle of microphones."""

from functools import cache

import numpy as np
from scipy.signal import resample_poly

import jaxbss
from experiments.rooms import SimulatedRoom, play
from experiments.talkers import judges

RATE = 16_000


def conversation(turns, seconds, n_channels=2, t60=0.2, degrees=(-60, 50, 170)):
    """The images (talkers, channels, samples). Each turn is a talker, a start and an end."""
    count = 1 + max(talker for talker, *_ in turns)
    first, second = jaxbss.demo_recording().dry
    voices = [first, second, resample_poly(np.roll(first, 50_000), 6, 5)][:count]
    dry = np.stack([np.resize(voice, round(seconds * RATE)) for voice in voices])
    floor = np.zeros_like(dry)
    for talker, start, end in turns:
        floor[talker, round(start * RATE) : round(end * RATE)] = 1
    mics = tuple(90 + 360 / n_channels * np.arange(n_channels))
    return play(
        dry * floor, SimulatedRoom(t60, mics, degrees[:count], 1.0, radius=0.06).responses()
    )


@cache
def at_once(seconds=8, n_channels=2):
    return conversation([(0, 0, seconds), (1, 0, seconds)], seconds, n_channels)


def heard(images, snr=40):
    x = images.sum(0)
    return np.float32(x + np.random.default_rng(0).normal(0, x.std() / 10 ** (snr / 20), x.shape))


def gain(images, x, outputs):
    """The least of the talkers' gains in SDR over their best microphone."""
    ours, plain = judges.matched(images, x, outputs), judges.best_microphones(images, x)
    return min(a.sdr - b.sdr for a, b in zip(ours, plain, strict=True))
