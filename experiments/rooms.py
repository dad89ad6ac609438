"""Room responses, simulated or measured, and sources played through them."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from scipy.signal import fftconvolve

from jaxbss.io.audio import read_audio

SAMPLE_RATE = 16_000
SOURCE_RMS = 0.05

Responses = Float[np.ndarray, "sources channels taps"]


class SimulatedRoom(NamedTuple):
    """A shoebox with a line or a circle of microphones near its middle. Lengths are in metres."""

    t60: float  # seconds, by Sabine's formula; 0 is anechoic
    mics: tuple[float, ...]  # positions along the line, from its centre
    degrees: tuple[float, ...]  # each source's direction, from broadside
    distance: float = 2.0
    size: tuple[float, float, float] = (6.0, 6.0, 3.0)
    radius: float = 0.0  # if given, `mics` are degrees on a circle

    def responses(self) -> Responses:
        """By the image method. Recent rooms are cached."""
        return _simulate(self)


class MeasuredRoom(NamedTuple):
    """Impulse responses in mono files: `files[source][channel]`."""

    files: tuple[tuple[Path, ...], ...]

    def responses(self) -> Responses:
        return _stack([[read_resampled(path)[0] for path in source] for source in self.files])


def pair(spacing: float) -> tuple[float, float]:
    """The positions of two microphones."""
    return -spacing / 2, spacing / 2


def play(
    dry: Float[np.ndarray, "sources samples"], responses: Responses
) -> Float[np.ndarray, "sources channels samples"]:
    """Each source's image, all equally loud at the first microphone. Their sum is the mixture."""
    images = fftconvolve(dry[:, None].astype(float), responses, axes=-1)[..., : dry.shape[-1]]
    return (images * SOURCE_RMS / images[:, :1].std(axis=-1, keepdims=True)).astype(np.float32)


def read_resampled(path: Path) -> Float[np.ndarray, "channels samples"]:
    """An audio file at `SAMPLE_RATE`."""
    samples, rate = read_audio(path)
    return samples if rate == SAMPLE_RATE else soxr.resample(samples.T, rate, SAMPLE_RATE).T


@lru_cache(maxsize=64)
def _simulate(room: SimulatedRoom) -> Responses:
    import pyroomacoustics as pra

    absorption, order = pra.inverse_sabine(room.t60, room.size) if room.t60 else (1.0, 0)
    box = pra.ShoeBox(room.size, SAMPLE_RATE, materials=pra.Material(absorption), max_order=order)
    # In the exact middle, echoes from opposite walls would arrive together.
    centre = np.array(room.size) / 2 + (0.05, -0.1, -0.1)
    mics = room.radius * _towards(room.mics) if room.radius else np.outer(room.mics, (1, 0, 0))
    box.add_microphone_array((centre + mics).T)
    for direction in _towards(room.degrees):
        box.add_source(centre + room.distance * direction)
    box.compute_rir()
    return _stack(box.rir).swapaxes(0, 1)


def _towards(degrees: tuple[float, ...]) -> Float[np.ndarray, "places 3"]:
    angles = np.radians(degrees)
    return np.stack([np.sin(angles), np.cos(angles), 0 * angles], 1)


def _stack(rows: list[list[np.ndarray]]) -> Float[np.ndarray, "rows columns taps"]:
    taps = max(len(response) for row in rows for response in row)
    return np.array([[np.pad(one, (0, taps - len(one))) for one in row] for row in rows])
