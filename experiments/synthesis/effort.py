"""Whispers and shouts, made from read speech by parting the voice's source from its filter."""

import numpy as np
import soxr
from jaxtyping import Complex, Float
from numpy.random import Generator
from scipy import fft

from experiments.synthesis.draws import amplitude, levelled, white
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.talkers.network.bands import SAMPLE_RATE

WHISPERED, SHOUTED = 0.05, 0.06  # the chance of each
FRAME = 512, 128
HERTZ = fft.rfftfreq(FRAME[0], 1 / SAMPLE_RATE).astype(np.float32)[:, None]
QUEFRENCIES = 28  # 1.75 ms: shorter than the period of any speaking voice


def with_any_effort(x: np.ndarray, rng: Generator) -> np.ndarray:
    """Mostly `x` as it is."""
    chance = rng.random()
    if chance > WHISPERED + SHOUTED or not x.any():
        return x
    return x.std() * levelled((whispered if chance < WHISPERED else shouted)(levelled(x), rng))


def whispered(x: np.ndarray, rng: Generator) -> np.ndarray:
    """Noise through the same formants, with little below the first of them."""
    formants = _envelope(analyse(x, *FRAME)) * (1 - 1 / (1 + (HERTZ / rng.uniform(450, 1100)) ** 3))
    return synthesise(formants * analyse(white(rng, len(x)), *FRAME), *FRAME, len(x))


def shouted(x: np.ndarray, rng: Generator) -> np.ndarray:
    """A far higher pitch under nearly the same formants, with a flatter spectrum."""
    speed = rng.uniform(1.25, 1.7)
    X = analyse(np.resize(soxr.resample(x, speed, 1), len(x)), *FRAME)
    formants = _envelope(X)
    lowered = formants[np.minimum(np.arange(len(X)) * speed / 1.1, len(X) - 1).astype(int)]
    brighter = amplitude(rng.uniform(6, 15) * np.interp(HERTZ, [400, 2500, 7000], [0, 1, 0.3]))
    y = synthesise(X * np.minimum(lowered / formants, 10) * brighter, *FRAME, len(x))
    return np.tanh(levelled(y) * rng.uniform(0.1, 0.5))


def _envelope(X: Complex[np.ndarray, "bins frames"]) -> Float[np.ndarray, "bins frames"]:
    cepstra = fft.irfft(np.log(abs(X) + 1e-4), axis=0)
    cepstra[QUEFRENCIES : 1 - QUEFRENCIES] = 0
    return np.exp(fft.rfft(cepstra, axis=0).real)
