"""A recording at another rate and start, read stretch by stretch.

soxr and SciPy's polyphase filter take no fractional offset, which lining up two clocks needs.
"""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.signal.readers import AudioReader, read_padded

TILE = 20_000  # samples made at a time; tiles are fixed, so the order of reads cannot matter
PASSBAND = 0.95  # of the lower of the two Nyquist frequencies
REACH = 200  # of the filter on each side, in samples at the lower rate
LONGEST_PERIOD = 1000  # samples after which two rates meet again; 441 for 44.1 and 16 kHz


class Resampled:
    """A reader whose sample `j` is that of `reader` at `offset + j * ratio`, or zero outside it.

    So `ratio` is the old rate over the new, and `offset` counts old samples. A ratio of 1 with
    a whole offset copies the samples. Reads that go forwards read `reader` forwards.
    """

    def __init__(
        self,
        reader: AudioReader,
        ratio: float,
        offset: float,
        n_samples: int,
        sample_rate: int | None = None,
    ) -> None:
        self._reader, self.ratio, self.offset = reader, ratio, offset
        self.n_channels, self.n_samples = reader.n_channels, n_samples
        self.sample_rate = sample_rate or round(reader.sample_rate / ratio)
        self._reach = math.ceil(REACH * max(ratio, 1))
        old, new = Fraction(float(ratio)).limit_denominator(LONGEST_PERIOD).as_integer_ratio()
        self._is_periodic = old / new == ratio and old <= LONGEST_PERIOD
        period = old if self._is_periodic else 1
        least = math.ceil(TILE * ratio) + 2 * self._reach + 1
        self._span = period * fast_length(-(-least // period))

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        stop = min(stop, self.n_samples)
        if stop <= start:
            return np.zeros((self.n_channels, 0), np.float32)
        if self.ratio == 1 and self.offset % 1 == 0:
            return read_padded(self._reader, start + int(self.offset), stop + int(self.offset))
        places = self.offset + self.ratio * TILE * np.arange(start // TILE, -(-stop // TILE))
        firsts = np.floor(places).astype(int) - self._reach
        x = read_padded(self._reader, int(firsts[0]), int(firsts[-1]) + self._span)
        tiles = [
            self._tile(x[:, first - firsts[0] :][:, : self._span], place - first)
            for first, place in zip(firsts, places, strict=True)
        ]
        y = np.hstack(tiles)[:, start % TILE :][:, : stop - start]
        begin, end = ((edge - self.offset) / self.ratio for edge in (-1, self._reader.n_samples))
        y[:, : max(math.floor(begin) + 1 - start, 0)] = 0
        y[:, max(math.ceil(end) - start, 0) :] = 0
        return y

    def _tile(
        self, x: Float[np.ndarray, "channels span"], place: float
    ) -> Float[np.ndarray, "channels tile"]:
        """Sum the Fourier series of `x` at evenly spaced places, by the chirp z-transform.

        If the span holds a whole number of new samples, a plain inverse FFT does that far sooner.
        """
        turns = np.arange(len(self._gains)) * (place / self._span)
        X = np.fft.rfft(x, norm="forward")[:, : len(turns)] * (self._gains * phasor(turns))
        if self._is_periodic:
            length = round(self._span / self.ratio)
            return np.fft.irfft(X, length)[:, :TILE] * length
        before, kernel, after = self._chirps
        y = np.fft.ifft(np.fft.fft(X * before, len(kernel), norm="ortho") * kernel, norm="ortho")
        return (y[:, :TILE] * after).real

    @cached_property
    def _gains(self) -> Float[np.ndarray, " bins"]:
        nyquist = self._span / (2 * max(self.ratio, 1))
        edge = np.kaiser(4096, 12).cumsum()
        falling = np.linspace(PASSBAND, 1, len(edge)), 1 - edge / edge[-1]
        return np.interp(np.arange(int(nyquist)) / nyquist, *falling).astype(np.float32)

    @cached_property
    def _chirps(self) -> tuple[Complex[np.ndarray, " _"], ...]:
        def chirp(n: np.ndarray) -> np.ndarray:
            return phasor(n**2.0 * (self.ratio / (2 * self._span)))

        bins = np.arange(len(self._gains))
        before = chirp(bins)
        before[1:] *= 2  # for the negative frequencies
        lags = np.arange(fast_length(TILE + len(bins)))
        kernel = np.fft.fft(chirp(np.where(lags < TILE, lags, lags - len(lags))).conj())
        return before, kernel, chirp(lags[:TILE])


def at_rate(reader: AudioReader, rate: int) -> AudioReader:
    """The whole of it, at another rate."""
    n_samples = -(-reader.n_samples * rate // reader.sample_rate)
    return Resampled(reader, reader.sample_rate / rate, 0, n_samples, rate)


def phasor(turns: Float[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    """exp(2πi turns) in single precision, which is far quicker once the whole turns are gone."""
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


def fast_length(n: int) -> int:
    """A length of at least `n` with small factors only."""
    return min(odd << (-(-n // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))
