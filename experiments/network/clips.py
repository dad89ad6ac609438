"""Spectrograms of single sounds in random rooms, which the examples are mixed from."""

import io
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import soundfile as sf
import soxr
from jaxtyping import Array, Float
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
    speaking: Float[np.ndarray, " frames"]


def voice(rng: Generator, speech: Sequence[np.ndarray]) -> Clip:
    x = utterance(rng, speech, partial=0.25)
    direct = rng.uniform(12, 40) if rng.random() < 0.2 else rng.uniform(-9, 12)
    return _in_room(rng, x, rng.uniform(0.1, 0.9 if rng.random() < 0.5 else 0.55), direct)


def background(rng: Generator, speech: Sequence[np.ndarray], real: Sequence[np.ndarray]) -> Clip:
    x = noise(rng, speech, real)
    return _in_room(rng, x, log_uniform(rng, 0.05, 0.8), rng.uniform(-10, 12))


def noise(rng: Generator, speech: Sequence[np.ndarray], real: Sequence[np.ndarray]) -> np.ndarray:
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
    return levelled(make(rng))


def utterance(rng: Generator, speech: Sequence[np.ndarray], partial: float) -> np.ndarray:
    """`partial` is the chance that it fills only one end of the clip."""
    # A change of speed makes a new voice, with another pitch and other formants.
    speed = log_uniform(rng, 0.7, 1.6) if rng.random() < 0.2 else log_uniform(rng, 0.87, 1.17)
    x = levelled(_at_speed(rng, _any_of(rng, speech), speed))
    if rng.random() < partial:
        edge = (TIME - rng.uniform(1, 4)) * rng.choice([-50, 50])
        x *= np.clip(np.float32(edge), 0, 1)
    return x


def speaking(power: Float[np.ndarray, "bins frames"]) -> Float[np.ndarray, " frames"]:
    """The label of presence, from the spectrogram of an `utterance`."""
    return np.float32(2 * power.sum(0) / N_FFT > SPEAKING * (WINDOW**2).sum())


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


def _in_room(rng: Generator, x: np.ndarray, t60: float, direct: float) -> Clip:
    """`direct` is the direct sound over the reflected, in dB."""
    own, other = echo(rng, t60), echo(rng, t60)
    responses = np.zeros((3, LENGTH), np.float32)
    responses[0, :EARLY], responses[1, EARLY : len(own)] = own[:EARLY], own[EARLY:]
    responses[0, 0], responses[2, : len(other)] = amplitude(direct), other
    # A filter cancels the first reflections best, so what it leaves comes late.
    responses[2] *= np.minimum(1, TIME / (t60 * rng.uniform(0.01, 0.25)))
    parts = fft.irfft(fft.rfft(responses) * fft.rfft(x)[None])
    if rng.random() < 0.03:
        parts[1] = through_codec(rng, parts[0] + parts[1]) - parts[0]
    parts[:2] /= (parts[0] + parts[1]).std() + 1e-12
    parts[2] = levelled(parts[2])
    spectra = fft.rfft(_frames(parts))
    planes = jax.device_put(np.stack([spectra.real, spectra.imag], 2))
    return Clip(planes, min(1, parts[1].var()), speaking(abs(fft.rfft(_frames(x))).T ** 2))


def _frames(x: np.ndarray) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(x, N_FFT, -1)[..., ::HOP_LENGTH, :] * WINDOW


def through_codec(rng: Generator, x: np.ndarray) -> np.ndarray:
    kind, codec = ("OGG", "OPUS") if rng.random() < 0.15 else ("MP3", "MPEG_LAYER_III")
    file, scale = io.BytesIO(), 2 * abs(x).max() + 1e-12
    squeeze = rng.uniform(0.85, 0.98)
    sf.write(file, x / scale, SAMPLE_RATE, codec, format=kind, compression_level=squeeze)
    file.seek(0)
    return sf.read(file, dtype="float32")[0][:LENGTH] * scale
