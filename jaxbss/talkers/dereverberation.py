"""Blind dereverberation of the microphones, ahead of the filters and the network."""

import numpy as np

from jaxbss.kernels.arrays import with_rows
from jaxbss.kernels.numerics import pad_last, peak
from jaxbss.separation.waveform import on_host
from jaxbss.signal.dereverberation import wpe
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.talkers.network.bands import N_FFT, SAMPLE_RATE
from jaxbss.talkers.presence import Samples, frame_at, some_channels

DELAY = 3  # frames: the first 50 ms of the room's response stay
MOST_TAPS, MOST_ENTRIES = 15, 40  # for each channel, and for all together
FRAMES_PER_ENTRY = 8  # with fewer, the speech itself is predicted and lost
STEP = 128  # frames are padded to a multiple of this, so that lengths share programs


def dereverberated(x: Samples, wanted: np.ndarray, sample_rate: float = SAMPLE_RATE) -> Samples:
    """The `wanted` channels, and those that the filters use, lose their late reverberation."""
    used, level = np.union1d(some_channels(len(x)), wanted), peak(x)
    X = analyse(x[used] / level, *(frame := frame_at(N_FFT, sample_rate)))
    n_frames = X.shape[-1]
    n_taps = min(min(MOST_ENTRIES, n_frames // FRAMES_PER_ENTRY) // len(used), MOST_TAPS)
    X = on_host(wpe(pad_last(X, 0, -n_frames % STEP), n_taps, DELAY))[..., :n_frames]
    return with_rows(x, used, synthesise(X, *frame, x.shape[1]) * level)


class Dereverberated:
    """A reader at the network's rate, of which each stretch that is read is treated on its own."""

    def __init__(self, reader: AudioReader) -> None:
        self._reader, self.sample_rate = reader, reader.sample_rate
        self.n_channels, self.n_samples = reader.n_channels, reader.n_samples

    def read(self, start: int, stop: int) -> Samples:
        return dereverberated(self._reader.read(start, stop), np.zeros(1, int))
