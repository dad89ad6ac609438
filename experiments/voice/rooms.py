"""Quick rooms for talkers who keep still: a direct path, and a diffuse field for the rest."""

import numpy as np
from jaxtyping import Complex, Float
from numpy.random import Generator
from scipy import fft

from experiments.synthesis import sounds
from experiments.synthesis.draws import LENGTH, amplitude, log_uniform
from jaxbss.talkers.network.bands import N_BINS, N_FFT, SAMPLE_RATE

SOUND_SPEED = 343
HERTZ = fft.rfftfreq(LENGTH, 1 / SAMPLE_RATE).astype(np.float32)
COARSE = np.rint(HERTZ * N_FFT / SAMPLE_RATE).astype(int)  # the nearest of `N_BINS`

Spectra = Complex[np.ndarray, "channels hertz"]


class Room:
    """A device with microphones in it, or microphones that stand far apart."""

    def __init__(self, rng: Generator) -> None:
        self.rng, self.spread = rng, rng.random() < 0.2
        count = rng.choice([2, 3, 4, 6], p=[0.45, 0.2, 0.3, 0.05])
        self.mics = rng.normal(size=(count, 3)) * (
            0.5 if self.spread else log_uniform(rng, 0.012, 0.08)
        )
        self.t60 = rng.uniform(0.1, 0.9 if rng.random() < 0.3 else 0.5)
        distances = np.linalg.norm(self.mics[:, None] - self.mics, axis=-1)
        hertz = np.linspace(0, SAMPLE_RATE / 2, N_BINS)[:, None, None]
        coherence = np.sinc(2 * hertz * distances / SOUND_SPEED) + 1e-5 * np.eye(count)
        self._root = np.float32(np.linalg.cholesky(coherence))[COARSE].transpose(2, 1, 0).copy()

    def from_all_sides(self, x: Float[np.ndarray, "channels samples"]) -> Spectra:
        """Gives unrelated signals the coherence of a diffuse field."""
        return sum(root * row for root, row in zip(self._root, fft.rfft(x, LENGTH), strict=True))

    def response(self, near: int) -> Spectra:
        """From a new place, perhaps beside one microphone."""
        rng, direction = self.rng, self.rng.normal(size=3)
        direction /= np.linalg.norm(direction)
        place = (
            self.mics[near] + rng.uniform(0.1, 0.5) * direction if self.spread else 1.5 * direction
        )
        paths = np.linalg.norm(self.mics - place, axis=1)
        gains = amplitude(rng.uniform(-8, 5) - 10 * np.log10(self.t60 / 0.3)) * 1.5 / paths
        delays = np.exp(
            np.complex64(-2j * np.pi / SOUND_SPEED) * np.outer(np.float32(paths), HERTZ)
        )
        echoes = np.stack([sounds.echo(rng, self.t60) for _ in paths])
        direct, later = np.float32(gains)[:, None] * delays, delays[paths.argmax()]
        return direct + later * self.from_all_sides(echoes)
