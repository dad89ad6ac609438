"""Spectra on a grid of seconds and hertz, so that devices of any rate can be compared."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.signal.checks import require_finite
from jaxbss.signal.readers import AudioReader, read_padded
from jaxbss.signal.resampling import phasor

MIN_RATE = 2000  # hertz
TOP = 4000  # hertz: the band that is compared ends here
FINE_TOP = 7000  # and here for an exact SRO
FRAME = 0.24  # seconds: a whole number of samples at every usual rate
FRAMES_PER_SEGMENT = 8
SEGMENT = FRAMES_PER_SEGMENT * FRAME / 2  # seconds from one segment to the next
N_BINS = round(TOP * FRAME)
FLOOR = 1e-8  # of the mean power: what lies below is leakage and rounding
TINY = 1e-30

Spectra = Complex[np.ndarray, "*channels segments frames bins"]


class Clock(NamedTuple):
    """What the first device has at `t` seconds, this one has at `t + lag + sro * t`."""

    lag: float = 0.0
    sro: float = 0.0

    @property
    def start(self) -> float:
        """The seconds by which this device started after the first."""
        return 0.0 - self.lag / (1 + self.sro)

    def through(self, hub: "Clock") -> "Clock":
        """Against the first device, for a clock that was measured against that of `hub`."""
        return Clock(self.lag + hub.lag * (1 + self.sro), (1 + self.sro) * (1 + hub.sro) - 1)

    def at(self, t: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return t + self.lag + self.sro * t


def hertz(X: np.ndarray) -> Float[np.ndarray, " bins"]:
    return np.arange(X.shape[-1]) / FRAME


def duration(reader: AudioReader) -> float:
    return reader.n_samples / reader.sample_rate


def spectra_at(
    reader: AudioReader, times: Float[np.ndarray, " frames"], frame: float, top: float = TOP
) -> Complex[np.ndarray, "channels frames bins"]:
    """Frames of `frame` seconds that start at the samples nearest to the rising `times`."""
    length = round(frame * reader.sample_rate)
    starts = np.rint(times * reader.sample_rate).astype(int)
    x = read_padded(reader, int(starts[0]), int(starts[-1]) + length)
    require_finite(x, start=int(starts[0]), sample_rate=reader.sample_rate)
    frames = np.lib.stride_tricks.sliding_window_view(x, length, axis=1)[:, starts - starts[0]]
    frames -= frames.mean(-1, keepdims=True)
    frames *= np.hanning(length).astype(np.float32)
    found = np.fft.rfft(frames, norm="forward")[..., : round(top * frame)]
    X = np.zeros((*found.shape[:-1], round(top * frame)), np.complex64)
    X[..., : found.shape[-1]] = found
    return X


def frame_times(starts: Float[np.ndarray, " segments"]) -> Float[np.ndarray, "segments frames"]:
    return starts[:, None] + np.arange(FRAMES_PER_SEGMENT) * (FRAME / 2)


def phases(
    reader: AudioReader, times: Float[np.ndarray, "segments frames"], top: float = TOP
) -> Spectra:
    """Spectra at exactly `times`, whose size is near 1 where there is sound and less in pauses."""
    X = np.stack([spectra_at(reader, row, FRAME, top) for row in times], axis=1)
    early = times - np.rint(times * reader.sample_rate) / reader.sample_rate
    if abs(early).max() > 1e-9:
        X *= phasor(early[..., None] * hertz(X))
    size = abs(X)
    level = size.max((1, 2, 3), keepdims=True) + TINY
    power = (size / level) ** 2
    usual = np.exp(np.log(power + FLOOR * power.mean((1, 2, 3), keepdims=True) + TINY).mean((1, 2)))
    return X / level / np.sqrt(power + usual[:, None, None])
