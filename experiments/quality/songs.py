"""Songs of synthetic instruments, which share a key, a tempo and their chords."""

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.signal import fftconvolve, lfilter

from experiments.rooms import SAMPLE_RATE as RATE

SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10))
# Octaves above the bass, notes at once, and the lengths of a note in half beats.
PARTS = {"bass": (0, 1, (1, 2, 4)), "chords": (2, 3, (2, 4, 8)), "tune": (3, 1, (1, 1, 2, 3))}


def stems(count: int, seconds: float, rng: Generator) -> Float[np.ndarray, "stems samples"]:
    """Some of drums, bass, chords and a tune."""
    step, length = int(30 * RATE / rng.uniform(70, 150)), int(seconds * RATE)
    scale = np.add.outer(12 * np.arange(3), SCALES[rng.integers(2)]).ravel()
    pitches, bars = rng.uniform(37, 55) * 2 ** (scale / 12), rng.integers(7, size=4)
    names = rng.choice(["drums", *PARTS], count, replace=False)
    return np.array(
        [
            _drums(step, length, rng)
            if name == "drums"
            else _part(name, pitches, bars, step, length, rng)
            for name in names
        ]
    )


def _part(
    name: str, pitches: np.ndarray, bars: np.ndarray, step: int, length: int, rng: Generator
) -> np.ndarray:
    octave, n_voices, durations = PARTS[name]
    orders = np.arange(1, 25)[:, None]
    timbre = orders ** -rng.uniform(0.7, 1.8) * rng.lognormal(0, 0.5, orders.shape)
    decay = rng.choice([0.3, 2, 5]) * orders**0.5
    attack, vibrato = rng.choice([0.004, 0.05]), (name == "tune") * rng.uniform(0, 0.01)
    x, at = np.zeros(length + 9 * step), 0
    while at * step < length:
        duration = rng.choice(durations)
        time = np.arange(duration * step) / RATE
        clock = np.cumsum(1 + vibrato * np.sin(35 * time)) / RATE
        shape = np.minimum(1, np.minimum(time / attack, 50 * time[::-1])) * rng.lognormal(0, 0.3)
        root = bars[at // 8 % 4] + (n_voices == 1) * rng.choice([0, 0, 2, 4, rng.integers(7)])
        for voice in range(n_voices * (rng.random() < 0.88)):
            hertz = orders * pitches[root + 2 * voice] * 2**octave
            waves = np.sin(np.float32(2 * np.pi * (hertz * clock + rng.random(orders.shape))))
            partials = timbre * (hertz < RATE / 2) * np.exp(np.float32(-decay * time)) * waves
            x[at * step :][: len(time)] += shape * partials.sum(0)
        at += duration
    return np.tanh(2 * x[:length] / x.std()) if rng.random() < 0.2 else x[:length]


def _drums(step: int, length: int, rng: Generator) -> np.ndarray:
    time = np.arange(RATE // 3) / RATE
    noise = rng.standard_normal(len(time))
    kick = np.sin(2 * np.pi * rng.uniform(45, 70) * (time + 0.04 * (1 - np.exp(-40 * time))))
    snare = 0.3 * lfilter([1], [1, -0.6], noise) + np.sin(2 * np.pi * rng.uniform(160, 240) * time)
    x, count = np.zeros(length), -(-length // step)
    for sound, decay, odds in ((kick, 14, 0.4), (snare, 22, 0.3), (0.15 * np.diff(noise), 45, 0.9)):
        hits, pattern = np.zeros(length), rng.permutation(8) < 8 * odds
        hits[::step] = np.resize(pattern, count) * rng.lognormal(0, 0.2, count)
        x += fftconvolve(hits, sound * np.exp(-decay * time[: len(sound)]))[:length]
    return x
