"""Clips of a voice or of a background, and what a room, a microphone or a codec does to them."""

import io
from collections.abc import Sequence
from functools import partial

import numpy as np
import soundfile as sf
import soxr
from numpy.random import Generator
from scipy import fft

from experiments.synthesis import noises
from experiments.synthesis.draws import (
    LENGTH,
    TIME,
    amplitude,
    colour,
    coloured,
    convolved,
    levelled,
    log_uniform,
    stretch_of,
    white,
)
from experiments.synthesis.effort import with_any_effort
from jaxbss.talkers.network.bands import N_BINS, SAMPLE_RATE

EARLY = SAMPLE_RATE // 20
HERTZ = np.linspace(0, SAMPLE_RATE / 2, N_BINS, dtype=np.float32)


def noise(rng: Generator, speech: Sequence[np.ndarray], real: Sequence[np.ndarray]) -> np.ndarray:
    """A real noise that is shorter than a clip is taken for one event, such as a knock."""
    events, lasting = ([x for x in real if (len(x) < LENGTH) == short] for short in (True, False))
    odds = {
        partial(_recorded, real=lasting): 20 * bool(lasting),
        partial(_babble, speech=speech): 21,
        noises.hiss: 6,
        noises.traffic: 9,
        noises.engine: 7,
        noises.machine: 5,
        noises.tones: 4,
        noises.clatter: 14,
        noises.taps: 6,
        noises.rustle: 5,
        noises.music: 14,
        partial(_scattered, events=events): 22 * bool(events),
    }
    make = list(odds)[rng.choice(len(odds), p=np.divide([*odds.values()], sum(odds.values())))]
    return levelled(make(rng))


def utterance(rng: Generator, speech: Sequence[np.ndarray], partial: float) -> np.ndarray:
    """`partial` is the chance that it fills only one end of the clip."""
    # A change of speed makes a new voice, with another pitch and other formants.
    speed = log_uniform(rng, 0.7, 1.6) if rng.random() < 0.2 else log_uniform(rng, 0.87, 1.17)
    x = levelled(with_any_effort(at_speed(rng, _any_of(rng, speech), speed), rng))
    if rng.random() < partial:
        edge = (TIME - rng.uniform(1, 4)) * rng.choice([-50, 50])
        x *= np.clip(np.float32(edge), 0, 1)
    return x


def _any_of(rng: Generator, recordings: Sequence[np.ndarray]) -> np.ndarray:
    """Long recordings come more often, but not so much that they drown the variety of the short."""
    odds = np.array([len(x) for x in recordings]) ** 0.6
    return recordings[rng.choice(len(recordings), p=odds / odds.sum())]


def at_speed(rng: Generator, x: np.ndarray, speed: float) -> np.ndarray:
    stretch = np.float32(stretch_of(rng, x, int(LENGTH * speed) + 8))
    return soxr.resample(stretch, speed, 1)[:LENGTH]


def _recorded(rng: Generator, real: Sequence[np.ndarray]) -> np.ndarray:
    x = at_speed(rng, _any_of(rng, real), log_uniform(rng, 0.6, 1.7))
    return coloured(rng, x, rng.uniform(-15, 15), 4)


def _scattered(rng: Generator, events: Sequence[np.ndarray]) -> np.ndarray:
    """Things that are handled and put down. A faster copy sounds like a smaller thing."""
    x = np.zeros(2 * LENGTH, np.float32)
    for index in rng.integers(len(events), size=rng.integers(1, 8)):
        speed, gain = log_uniform(rng, 0.6, 4), rng.normal(0, 4)
        for start in rng.integers(LENGTH, size=1 + rng.poisson(log_uniform(rng, 0.5, 12))):
            one = soxr.resample(np.float32(events[index]), speed * rng.uniform(0.9, 1.1), 1, "LQ")
            one = one[:LENGTH] * amplitude(gain + rng.normal(0, 6))
            x[start : start + len(one)] += one
    x = levelled(coloured(rng, x[:LENGTH] + x[LENGTH:], rng.uniform(-10, 20), 5))
    floor = noises.rustle if rng.random() < 0.3 else noises.hiss
    return x + levelled(floor(rng)) * amplitude(rng.uniform(-35, 0))


def _babble(rng: Generator, speech: Sequence[np.ndarray]) -> np.ndarray:
    """A crowd at a distance, perhaps at table."""
    crowd = sum(
        levelled(np.float32(stretch_of(rng, _any_of(rng, speech)))) * amplitude(rng.normal(0, 3))
        for _ in range(int(log_uniform(rng, 6, 30)))
    )
    crowd = levelled(convolved(crowd, echo(rng, rng.uniform(0.4, 1.2))))
    other = noises.clatter if rng.random() < 0.5 else noises.hiss
    return crowd + levelled(other(rng)) * amplitude(rng.uniform(-20, 0))


def echo(rng: Generator, t60: float) -> np.ndarray:
    """Of unit energy: single reflections that thicken into noise, whose highs die sooner."""
    time = TIME[: max(int(t60 * SAMPLE_RATE), 2 * EARLY) // 512 * 512]
    density = np.minimum(1, 0.01 + (time / rng.uniform(0.02, 0.08)) ** 2)
    x = white(rng, len(time)) * (rng.random(len(time)) < density) / np.sqrt(density)
    spectrum = fft.rfft(x)
    low = fft.irfft(spectrum * np.linspace(1, 0, len(spectrum), dtype=np.float32) ** 2)
    decay = np.exp(-6.9 * time / t60)
    x = low * decay + (x - low) * decay ** rng.uniform(1, 1.8)
    x[: rng.integers(8, 100)] = 0
    return np.float32(x / np.linalg.norm(x))


def microphone(rng: Generator) -> np.ndarray:
    gain = colour(rng, N_BINS, rng.normal(2, 6), 2)
    if rng.random() < 0.25:
        gain /= 1 + (log_uniform(rng, 50, 350) / (HERTZ + 1)) ** 4
    if rng.random() < 0.3:
        top = rng.choice([3400, 4000, 4000, rng.uniform(2500, 8000), rng.uniform(6500, 8000)])
        gain *= np.clip((top - HERTZ) / log_uniform(rng, 15, 400), 0, 1)
    return gain


def through_codec(rng: Generator, x: np.ndarray, least: float = 0.85) -> np.ndarray:
    """`x` has its samples on the first axis, and `least` is the least compression, from 0 to 1."""
    kind, codec = ("OGG", "OPUS") if rng.random() < 0.15 else ("MP3", "MPEG_LAYER_III")
    file, scale = io.BytesIO(), 2 * abs(x).max() + 1e-12
    squeeze = rng.uniform(least, 0.98)
    sf.write(file, x / scale, SAMPLE_RATE, codec, format=kind, compression_level=squeeze)
    file.seek(0)
    return sf.read(file, dtype="float32")[0][: len(x)] * scale
