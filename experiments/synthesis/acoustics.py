"""Rooms in which a talker can move: exact early reflections, and plane waves for the rest."""

from collections.abc import Callable
from itertools import product

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy import fft

from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis.draws import log_uniform
from experiments.synthesis.sounds import EARLY
from jaxbss.kernels.numerics import unit

SPEED = 343.0
ORDER, N_WAVES = 2, 2500
OVERSAMPLING = 4
LEAD = 64  # samples before the sound leaves, for the ringing of its fractional delay
CROSSOVER = 1500  # hertz: above it voices and microphones have a direction, and walls absorb more
POSE = RATE // 2  # samples for which a moving source keeps one response

Point = Float[np.ndarray, " 3"]
Pose = tuple[Point, Point]  # a place, and the direction that it faces


class Room:
    """A box with a table in it. `aims` are the microphones' axes, longer if more directional."""

    def __init__(self, rng: Generator, mics: np.ndarray, aims: np.ndarray) -> None:
        self.size = rng.uniform([4.6, 4.2, 2.4], [11, 8, 3.6])
        self.centre = np.append(
            self.size[:2] / 2 + rng.uniform(-0.4, 0.4, 2), rng.uniform(0.7, 1.1)
        )
        self.mics, self.aims = mics + self.centre, aims
        kind = rng.random()
        self.t60 = 0.04 if kind < 0.06 else rng.uniform(0.15, 0.9 if kind < 0.3 else 0.6)
        surface = 2 * (self.size @ np.roll(self.size, 1))
        kept = np.exp(-0.161 * self.size.prod() / (surface * self.t60) / 2)  # Eyring, in amplitude
        cells = [
            c for c in product(range(-ORDER, ORDER + 1), repeat=3) if sum(map(abs, c)) <= ORDER
        ]
        self.cells = np.array(cells)
        bounces = abs(self.cells).sum(1)
        self.losses = kept**bounces * np.where(bounces, rng.uniform(0.6, 1.2, len(cells)), 1)
        self.table = rng.uniform(0.02, 0.15), rng.uniform(0, 0.7) * (self.t60 > 0.1)
        self.dullness = rng.uniform(0, 0.6)

        first = 0.9 * self.size.mean() / SPEED
        self.times = first + 0.8 * self.t60 * rng.random(N_WAVES) ** 1.5
        spacing = 1.2 * self.t60 * ((self.times - first) / (0.8 * self.t60)) ** (1 / 3) / N_WAVES
        energy = 4 * np.pi * SPEED / self.size.prod() * spacing * 10 ** (-6 * self.times / self.t60)
        self.waves = np.sqrt(energy) * rng.choice([-1, 1], N_WAVES)
        self.leaving, self.arriving = unit(rng.normal(size=(2, N_WAVES, 3)))
        self.length = fft.next_fast_len(int((self.times.max() + 0.08) * RATE) + POSE * 2, True)

    def response(self, place: Point, facing: Point, with_dry: bool = False) -> np.ndarray:
        """The spectrum at each microphone, of a source so far from the middle of the table.

        `with_dry` adds as many rows again, for the first 50 ms of each.
        """
        place = (place + self.centre).clip(0.2, self.size - 0.2)
        flips = np.where(self.cells % 2, -1, 1)
        images = np.where(self.cells % 2, self.size - place, place) + self.cells * self.size
        depth, shine = self.table
        below = place * [1, 1, -1] + [0, 0, 2 * (self.centre[2] - depth)]
        paths = self.mics[:, None] - np.vstack([images, below])[None]
        lengths = np.linalg.norm(paths, axis=-1)
        detours = (self.mics - self.centre) @ self.arriving.T - self.leaving @ (place - self.centre)
        times = np.hstack([lengths / SPEED, np.maximum(self.times + detours / SPEED, 0)])
        late = np.broadcast_to(self.waves, detours.shape)
        gains = np.hstack([np.append(self.losses, shine) / lengths, late])

        ways = paths / lengths[..., None]
        out = (ways * np.vstack([flips, [1, 1, -1]])) @ facing
        out = np.hstack([out, np.broadcast_to(self.leaving @ facing, detours.shape)])
        into = -np.hstack([(ways * self.aims[:, None]).sum(-1), self.aims @ self.arriving.T])
        into += 1 - np.linalg.norm(self.aims, axis=1, keepdims=True)
        highs = (1 + out - np.linalg.norm(facing)) * 10 ** (-3 * self.dullness * times / self.t60)
        places = np.rint((times * RATE + LEAD) * OVERSAMPLING).astype(int)
        size = self.length * OVERSAMPLING
        trains = np.float32(
            [
                [np.bincount(at, gain, size)[:size] for at, gain in zip(places, band, strict=True)]
                for band in (gains * (1 + into) / 2, gains * into * highs)
            ]
        )
        if with_dry:
            is_early = np.arange(size) < places.min(1, keepdims=True) + EARLY * OVERSAMPLING
            trains = np.concatenate([trains, trains * is_early[None]], 1)
        low, high = fft.rfft(trains)[..., : self.length // 2 + 1]
        hertz = np.float32(fft.rfftfreq(self.length, 1 / RATE))
        return low + (high - low) * hertz**2 / (hertz**2 + CROSSOVER**2)

    def heard(
        self, x: np.ndarray, pose: Callable[[float], Pose], with_dry: bool = False
    ) -> np.ndarray:
        """(channels, samples), of a source whose pose depends on the second."""
        sound = np.zeros(
            (len(self.mics) * (1 + with_dry), len(x) + 3 * POSE + self.length), np.float32
        )
        fade = np.float32(np.sin(np.pi * np.arange(2 * POSE) / (2 * POSE)) ** 2)
        padded, last, response = np.pad(x, (POSE, 2 * POSE)), None, None
        for start in range(0, len(x) + POSE, POSE):
            if (part := padded[start : start + 2 * POSE] * fade).any():
                now = pose(start / RATE)
                if last is None or not np.array_equal(now, last):
                    last, response = now, self.response(*now, with_dry)
                spectrum = response * fft.rfft(part, self.length)
                sound[:, start : start + self.length] += fft.irfft(spectrum, self.length)
        return sound[:, POSE + LEAD :][:, : len(x)]

    def from_all_sides(self, x: np.ndarray, rng: Generator) -> np.ndarray:
        """Shifted copies of a noise, as plane waves."""
        hertz = np.float32(fft.rfftfreq(len(x), 1 / RATE))
        sound = np.zeros((len(self.mics), len(hertz)), np.complex64)
        for way in unit(rng.normal(size=(12, 3))):
            delays = np.float32((self.mics - self.centre) @ way / SPEED)
            turns = np.float32(-2 * np.pi) * delays[:, None] * hertz[None]
            sound += fft.rfft(np.roll(x, rng.integers(len(x)))) * (
                np.cos(turns) + 1j * np.sin(turns)
            )
        return fft.irfft(sound, len(x))


def device(rng: Generator, n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and aims of microphones in one case: a circle, a line or neither."""
    size, kind, angles = log_uniform(rng, 0.02, 0.13), rng.random(), np.arange(n_channels)
    if kind < 0.55:
        angles = 2 * np.pi * (angles / n_channels + rng.random())
        mics = size * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    elif kind < 0.8:
        along = np.linspace(-1, 1, n_channels) + rng.uniform(-0.2, 0.2, n_channels)
        mics = size * np.outer(along, unit(rng.normal(size=3) * [1, 1, 0.1]))
    else:
        mics = size * rng.normal(size=(n_channels, 3)) / 1.3
    shadow = rng.uniform(0.05, 0.45) * (rng.random() < 0.35)
    aims = shadow * unit(mics)
    if rng.random() < 0.1:  # on the back of a tablet or a phone, facing the table
        aims[-1] = 0, 0, -rng.uniform(0.4, 0.6)
    return mics, aims
