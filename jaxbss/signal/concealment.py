"""Packet loss concealment across microphones. NumPy only, since files are read without JAX.

Silence in one channel alone looks like a source from a new direction, and 20 ms of it cost a
separation some 6 dB. So the lost sound is predicted from the other channels, by a Wiener filter
that is fitted on either side of the gap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxbss.signal.readers import AudioReader, read_padded
from jaxbss.signal.spectra import TINY, short_time_spectra

# In seconds. A talker's place shows in a frame, and holds for about a syllable.
FRAME, CONTEXT, NEAR, LONGEST = 0.016, 0.125, 0.03, 0.25
MOST_PREDICTORS = 4  # the frames near a gap can fit no more
LOADING = 0.02  # of a bin's power, against predictors that are nearly alike
EXPLAINED = 0.6  # of the sound around a gap: unrelated tracks stay well below it


class Gaps(NamedTuple):
    """Those of one track, in order."""

    rows: range
    spans: Int[np.ndarray, "gaps 2"]

    def within(self, start: int, stop: int) -> list[list[int]]:
        first = np.searchsorted(self.spans[:, 1], start, "right")
        return self.spans[first : np.searchsorted(self.spans[:, 0], stop)].tolist()


class Concealed:
    """A reader whose tracks' short gaps are filled. It stays as it is where no prediction fits."""

    def __init__(self, reader: AudioReader, tracks: Sequence[Gaps]) -> None:
        self._reader, self._tracks = reader, tracks
        self.n_channels, self.n_samples = reader.n_channels, reader.n_samples
        self.sample_rate = reader.sample_rate

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        x = self._reader.read(start, stop)
        stop = start + x.shape[1]
        for track in self._tracks:
            for begin, end in track.within(start, stop):
                if end - begin <= LONGEST * self.sample_rate:
                    first, last = max(begin, start), min(end, stop)
                    filling = self._filling(track.rows, begin, end)[:, first - begin : last - begin]
                    x[track.rows, first - start : last - start] = filling
        return x

    def _filling(self, rows: range, begin: int, end: int) -> Float[np.ndarray, "rows samples"]:
        context = round(CONTEXT * self.sample_rate)
        start, stop = begin - context, end + context
        x = read_padded(self._reader, start, stop).astype(np.float64)
        others = [row for row in range(self.n_channels) if row not in rows]
        others = sorted(others, key=lambda row: abs(row - rows[0]))[:MOST_PREDICTORS]
        is_known = np.ones(stop - start, bool)
        for track in self._tracks:
            if not {*rows, *others}.isdisjoint(track.rows):
                for first, last in track.within(start, stop):
                    is_known[max(first - start, 0) : last - start] = False
        gap = slice(context, -context)
        if not np.isfinite(x).all():
            return x[rows, gap]
        return predicted(x[rows], x[others], is_known, gap, self.sample_rate)


def predicted(
    own: Float[np.ndarray, "rows samples"],
    others: Float[np.ndarray, "predictors samples"],
    is_known: Bool[np.ndarray, " samples"],
    gap: slice,
    sample_rate: int,
) -> Float[np.ndarray, "rows gap"]:
    """What `own` held in the gap, no louder than it is around it."""
    hop = max(round(FRAME * sample_rate / 4), 1)
    size, (begin, end, _) = 4 * hop, gap.indices(own.shape[1])
    frames = sliding_window_view(np.vstack([own, others]) * is_known[None], size, 1)[:, ::hop]
    centres = hop * np.arange(frames.shape[1]) + size / 2
    distances = np.maximum(begin - centres, centres - end).clip(0) / (NEAR * sample_rate)
    nearby = short_time_spectra(frames / (1 + distances[:, None] ** 2), size * np.hanning(size))
    Y, X = np.split(nearby.transpose(2, 0, 1), [len(own)], 1)
    covariance, cross = X @ X.conj().mT, X @ Y.conj().mT
    loading = LOADING * np.einsum("fii->fi", covariance).real + TINY
    filters = np.linalg.solve(covariance + loading[..., None] * np.eye(len(others)), cross).conj()
    fits = (filters * cross).real.sum((0, 1)) > EXPLAINED * (abs(Y) ** 2).sum((0, 2))

    taps = np.fft.fftshift(np.fft.irfft(filters, size, 0), 0)
    heard = others[:, begin - size // 2 + 1 : end + size // 2]
    n_fft = heard.shape[1] + size
    spectra = np.einsum("fpr,pf->rf", np.fft.rfft(taps, n_fft, 0), np.fft.rfft(heard, n_fft))
    filling = np.fft.irfft(spectra, n_fft)[:, size - 1 :][:, : end - begin]
    gains = np.minimum(abs(own).max(1) / (abs(filling).max(1) + TINY), 1)
    return np.where(fits[:, None], filling * gains[:, None], own[:, gap])
