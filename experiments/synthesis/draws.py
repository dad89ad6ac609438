"""Random curves and filters, which all the synthesis shares."""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import fft

from jaxbss.talkers.network.bands import SAMPLE_RATE

LENGTH = 81_920  # samples in a clip: about 5 s, and a fast size for the FFT
TIME = np.arange(LENGTH, dtype=np.float32) / SAMPLE_RATE


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def amplitude(decibels: np.ndarray | float) -> np.ndarray:
    return np.exp(np.float32(decibels) * np.float32(np.log(10) / 20))


def white(rng: Generator, length: int = LENGTH) -> np.ndarray:
    return rng.standard_normal(length, np.float32)


def levelled(x: np.ndarray) -> np.ndarray:
    return np.float32(x / (np.sqrt(np.mean(x * x)) + 1e-12))


def in_time(rng: Generator, turns_per_second: float) -> np.ndarray:
    """A curve of about unit size over a clip."""
    knots = rng.normal(size=2 + int(turns_per_second * TIME[-1]))
    return np.float32(np.interp(TIME, np.linspace(0, TIME[-1], len(knots)), knots))


def in_frequency(rng: Generator, n_bins: int, n_knots: int) -> np.ndarray:
    """A curve of about unit size, which turns evenly in log frequency."""
    place = _log_place(n_bins)
    return np.float32(np.interp(place, np.linspace(0, 1, n_knots), rng.normal(size=n_knots)))


def colour(rng: Generator, n_bins: int, tilt: float, ripple: float) -> np.ndarray:
    """Gains that rise by `tilt` dB over the whole band and wander by `ripple` dB."""
    wander = in_frequency(rng, n_bins, rng.integers(3, 16))
    return amplitude(tilt * (_log_place(n_bins) - 0.5) + ripple * wander)


def coloured(rng: Generator, x: np.ndarray, tilt: float, ripple: float) -> np.ndarray:
    spectrum = fft.rfft(x)
    return fft.irfft(spectrum * colour(rng, len(spectrum), tilt, ripple), len(x))


def convolved(x: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Circular, so that a clip begins in the echo of its own end."""
    return fft.irfft(fft.rfft(x, LENGTH) * fft.rfft(response, LENGTH))


def stretch_of(rng: Generator, x: np.ndarray, length: int = LENGTH) -> np.ndarray:
    """From a random place; a short signal repeats."""
    if len(x) <= length:
        return np.resize(np.roll(x, rng.integers(len(x))), length)
    start = rng.integers(len(x) - length)
    return x[start : start + length]


@cache
def _log_place(n_bins: int) -> np.ndarray:
    octaves = np.log2(1 + np.linspace(0, SAMPLE_RATE / 2, n_bins, dtype=np.float32) / 100)
    return octaves / octaves[-1]
