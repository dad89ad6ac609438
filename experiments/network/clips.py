"""Spectrograms of single sounds in random rooms, which the examples are mixed from."""

import io
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import soundfile as sf
import soxr
from jaxtyping import Array, Bool, Float
from numpy.random import Generator
from scipy import fft
from scipy.signal.windows import hann

from experiments.network import noises
from experiments.network.draws import (
    LENGTH,
    TIME,
    amplitude,
    coloured,
    convolved,
    levelled,
    log_uniform,
    stretch_of,
    white,
)
from jaxbss.source.network.bands import HOP_LENGTH, N_FFT, SAMPLE_RATE

EARLY = SAMPLE_RATE // 20
SPEAKING = 10**-2.3  # of the talker's mean power: a frame above this is labelled as speech
WINDOW = hann(N_FFT, sym=False).astype(np.float32)


class Clip(NamedTuple):
    """The parts are the early sound, its late echo, and an echo that neither correlates with.

    The first two add up to unit power. The third has unit power, and stands for what the other
    microphones add to a filter's output.
    """

    parts: Float[Array, "3 frames 2 bins"]  # real and imaginary
    late_share: float
    speaking: Bool[np.ndarray, " frames"]


def voice(rng: Generator, speech: Sequence[np.ndarray]) -> Clip:
    x = levelled(_utterance(rng, speech))
    if rng.random() < 0.25:
        edge = (TIME - rng.uniform(1, 4)) * rng.choice([-50, 50])
        x *= np.clip(np.float32(edge), 0, 1)
    direct = rng.uniform(12, 40) if rng.random() < 0.2 else rng.uniform(-9, 12)
    return _in_room(rng, x, rng.uniform(0.1, 0.9 if rng.random() < 0.5 else 0.55), direct)


def background(rng: Generator, speech: Sequence[np.ndarray], real: Sequence[np.ndarray]) -> Clip:
    odds = {
        partial(_recorded, real=real): 20,
        partial(_babble, speech=speech): 17,
        noises.hiss: 8,
        noises.traffic: 9,
        noises.machine: 6,
        noises.tones: 4,
        noises.clatter: 14,
        noises.taps: 6,
        noises.rustle: 5,
        noises.music: 14,
    }
    make = list(odds)[rng.choice(len(odds), p=np.divide([*odds.values()], sum(odds.values())))]
    return _in_room(rng, levelled(make(rng)), log_uniform(rng, 0.05, 0.8), rng.uniform(-10, 12))


def _utterance(rng: Generator, speech: Sequence[np.ndarray]) -> np.ndarray:
    """A change of speed makes a new voice, with another pitch and other formants."""
    speed = log_uniform(rng, 0.7, 1.6) if rng.random() < 0.2 else log_uniform(rng, 0.87, 1.17)
    return _at_speed(rng, _any_of(rng, speech), speed)


def _any_of(rng: Generator, recordings: Sequence[np.ndarray]) -> np.ndarray:
    """Long recordings come more often, but not so much that they drown the variety of the short."""
    odds = np.array([len(x) for x in recordings]) ** 0.6
    return recordings[rng.choice(len(recordings), p=odds / odds.sum())]


def _at_speed(rng: Generator, x: np.ndarray, speed: float) -> np.ndarray:
    stretch = np.float32(stretch_of(rng, x, int(LENGTH * speed) + 8))
    return soxr.resample(stretch, speed, 1)[:LENGTH]


def _recorded(rng: Generator, real: Sequence[np.ndarray]) -> np.ndarray:
    x = _at_speed(rng, _any_of(rng, real), log_uniform(rng, 0.6, 1.7))
    return coloured(rng, x, rng.uniform(-15, 15), 4)


def _babble(rng: Generator, speech: Sequence[np.ndarray]) -> np.ndarray:
    """A crowd at a distance, perhaps at table."""
    crowd = sum(
        levelled(np.float32(stretch_of(rng, _any_of(rng, speech)))) * amplitude(rng.normal(0, 3))
        for _ in range(int(log_uniform(rng, 7, 30)))
    )
    crowd = levelled(convolved(crowd, _echo(rng, rng.uniform(0.4, 1.2))))
    other = noises.clatter if rng.random() < 0.5 else noises.hiss
    return crowd + levelled(other(rng)) * amplitude(rng.uniform(-20, 0))


def _echo(rng: Generator, t60: float) -> np.ndarray:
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


def _in_room(rng: Generator, x: np.ndarray, t60: float, direct: float) -> Clip:
    """`direct` is the direct sound over the reflected, in dB."""
    echo, other = _echo(rng, t60), _echo(rng, t60)
    responses = np.zeros((3, LENGTH), np.float32)
    responses[0, :EARLY], responses[1, EARLY : len(echo)] = echo[:EARLY], echo[EARLY:]
    responses[0, 0], responses[2, : len(other)] = amplitude(direct), other
    # A filter cancels the first reflections best, so what it leaves comes late.
    responses[2] *= np.minimum(1, TIME / (t60 * rng.uniform(0.01, 0.25)))
    parts = fft.irfft(fft.rfft(responses) * fft.rfft(x)[None])
    if rng.random() < 0.03:
        parts[1] = _through_codec(rng, parts[0] + parts[1]) - parts[0]
    parts[:2] /= (parts[0] + parts[1]).std() + 1e-12
    parts[2] = levelled(parts[2])
    power = (_frames(x) ** 2).mean(-1)
    spectra = fft.rfft(_frames(parts))
    planes = jax.device_put(np.stack([spectra.real, spectra.imag], 2))
    return Clip(planes, min(1, parts[1].var()), power > SPEAKING * (WINDOW**2).mean())


def _frames(x: np.ndarray) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(x, N_FFT, -1)[..., ::HOP_LENGTH, :] * WINDOW


def _through_codec(rng: Generator, x: np.ndarray) -> np.ndarray:
    kind, codec = ("OGG", "OPUS") if rng.random() < 0.15 else ("MP3", "MPEG_LAYER_III")
    file, scale = io.BytesIO(), 2 * abs(x).max() + 1e-12
    squeeze = rng.uniform(0.85, 0.98)
    sf.write(file, x / scale, SAMPLE_RATE, codec, format=kind, compression_level=squeeze)
    file.seek(0)
    return sf.read(file, dtype="float32")[0][:LENGTH] * scale
