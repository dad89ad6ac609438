"""Cheap examples: what one microphone hears, or what any spatial filter makes of it and leaves.

No filter is fitted. In each bin, a filter is told by the share of each sound that it lets through,
which is drawn at random. A share s passes s times the sound, plus an uncorrelated part of power
s(1 − s): then the output and the rest are uncorrelated, as they are after a demixing.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator
from scipy.special import expit

from experiments.network.clips import Clip
from experiments.network.losses import Example
from experiments.synthesis.draws import amplitude, colour, in_frequency, log_uniform
from experiments.synthesis.sounds import HERTZ, microphone
from jaxbss.kernels.numerics import abs2
from jaxbss.talkers.network.bands import N_BINS
from jaxbss.talkers.network.masks import CHUNK

NEPERS = np.log(10) / 10  # in one decibel of power

Signals = list[Float[Array, "frames 2 bins"]]  # the output, the rest, and the two targets


class Sound(NamedTuple):
    clip: Clip
    gain: Float[np.ndarray, " bins"]
    shares: Float[np.ndarray, "2 bins"]  # of the early sound and of the late, in the output
    wanted: bool = False


def imitation(
    rng: Generator, voices: Sequence[Clip], backgrounds: Sequence[Clip], unfiltered: float
) -> Example:
    """`unfiltered` is the chance that it is a plain microphone's."""
    plain, absent = rng.random() < unfiltered, rng.random() < 0.12
    n_wanted = 0 if absent else rng.choice([1, 2, 3], p=[0.7, 0.2, 0.1]) if plain else 1
    odds = [0.15, 0.6, 0.25] if absent else [0.35, 0.5, 0.15]
    n_others = 0 if plain else rng.choice(3, p=odds)
    # Close microphones cannot tell directions apart at low frequencies.
    blur = 1 / (1 + (HERTZ / log_uniform(rng, 40, 350)) ** 2)
    swapped, luck = _swapped_bins(rng), in_frequency(rng, N_BINS, rng.integers(3, 12))

    def shares(early: float, late: float, swaps: bool) -> np.ndarray:
        """From odds in dB."""
        if plain:
            return np.ones((2, N_BINS), np.float32)
        ripple = rng.uniform(1, 3) * in_frequency(rng, N_BINS, 10) + rng.uniform(1, 3) * _jitter(
            rng
        )
        ripple += 2.5 * np.sign(early) * luck * swaps
        odds = np.stack([early + 1.3 * ripple, late + 0.8 * ripple]) * (1 - blur)
        return np.float32(expit(NEPERS * np.where(swapped & swaps, -odds, odds)))

    snr = rng.uniform(-6, 15) if rng.random() < 0.68 else rng.uniform(15, 50)
    # Noise keeps a filter from doing its best.
    sounds, clarity = [], rng.uniform(7 if absent else 4, 20) + 0.35 * np.clip(snr, 0, 30)
    for k, index in enumerate(rng.choice(len(voices), n_wanted + n_others, replace=False)):
        gain = colour(rng, N_BINS, rng.normal(0, 5), 2) * amplitude(rng.normal(0, 5) * (k > 0))
        early = clarity + rng.uniform(-2, 3)
        if k < n_wanted:
            passed = shares(early, early * rng.uniform(-0.1, 0.6), True)
        else:
            passed = shares(-early, -early * rng.uniform(0, 0.6), k == n_wanted and not absent)
        sounds.append(Sound(voices[index], gain, passed, k < n_wanted))

    for k in range(rng.integers(1, 3)):
        gain = colour(rng, N_BINS, rng.normal(0, 5), 2) * amplitude(-snr - k * rng.uniform(0, 12))
        late = rng.uniform(-8, 10) if absent else rng.uniform(-9, 3)
        early = late + (rng.random() < 0.5) * rng.uniform(-12, 10 if absent else 4)
        clip = backgrounds[rng.integers(len(backgrounds))]
        sounds.append(Sound(clip, gain, shares(early, late, False)))
    return _mixed(rng, sounds, plain)


def _jitter(rng: Generator) -> np.ndarray:
    """From bin to bin, as smooth as the window makes it."""
    return np.convolve(rng.normal(size=N_BINS + 2), [0.5, 0.7, 0.5], "valid")


def _swapped_bins(rng: Generator) -> np.ndarray:
    swapped = np.zeros(N_BINS, bool)
    for _ in range(rng.integers(1, 5) * (rng.random() < 0.25)):
        start = int(log_uniform(rng, 4, N_BINS))
        swapped[start : start + 1 + int(start * log_uniform(rng, 0.03, 0.4))] = True
    return swapped


def _mixed(rng: Generator, sounds: Sequence[Sound], plain: bool) -> Example:
    response, speaking = microphone(rng), np.zeros(CHUNK, np.float32)
    signals = _silence()
    for clip, gain, (early, late), wanted in sounds:
        start = rng.integers(len(clip.speaking) - CHUNK)
        spill = early * (1 - early) * (1 - clip.late_share)
        coherent = rng.random()
        other = np.sqrt(late * (1 - late) * clip.late_share + (1 - coherent) * spill)
        early = early + np.sqrt(coherent * early * (1 - early) / 2) * _jitter(rng) * (early < 0.3)
        gains = np.float32([early, late, other, np.ones(N_BINS)]) * gain * response
        signals = _with_sound(signals, clip.parts, start, gains, np.float32(wanted))
        speaking = np.maximum(speaking, wanted * clip.speaking[start : start + CHUNK])
    sharpness = rng.uniform(0.1, 0.7) * (not plain and rng.random() < 0.25)
    return _example(signals, np.float32(sharpness), speaking)


@jax.jit
def _silence() -> Signals:
    return list(jnp.zeros((4, CHUNK, 2, N_BINS)))


@partial(jax.jit, donate_argnums=0)
def _with_sound(signals: Signals, parts: Array, start: int, gains: Array, wanted: Array) -> Signals:
    early, late, other = jax.lax.dynamic_slice_in_dim(parts, start, CHUNK, 1)
    *passed, whole = gains[:, None, None]
    heard = passed[0] * early + passed[1] * late + passed[2] * other
    image = whole * (early + late)
    added = heard, image - heard, wanted * image, wanted * whole * early
    return [signal + one for signal, one in zip(signals, added, strict=True)]


@jax.jit
def _example(signals: Signals, sharpness: Array, speaking: Array) -> Example:
    heard, rest, speech, dry = (jax.lax.complex(x[:, 0], x[:, 1]).T for x in signals)
    # A filter that changes in time moves each point towards the side that is louder.
    share = abs2(heard) / (abs2(heard) + abs2(rest) + 1e-20)
    moved = sharpness * (share * (heard + rest) - heard)
    return Example.of(heard + moved, rest - moved, speech, dry, speaking)
