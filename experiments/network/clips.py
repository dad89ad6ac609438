"""Spectrograms of single sounds in random rooms, which the examples are mixed from."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator
from scipy import fft
from scipy.signal.windows import hann

from experiments.synthesis.draws import LENGTH, TIME, amplitude, levelled, log_uniform
from experiments.synthesis.sounds import EARLY, echo, noise, through_codec, utterance
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT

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


def speaking(
    power: Float[np.ndarray, "*voices bins frames"],
) -> Float[np.ndarray, "*voices frames"]:
    """The label of presence, from the spectrogram of a voice of unit power."""
    return np.float32(2 * power.sum(-2) / N_FFT > SPEAKING * (WINDOW**2).sum())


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
