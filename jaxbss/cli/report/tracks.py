"""A fixed-size picture and excerpt of each channel, however long the recording is."""

import io
from collections.abc import Sequence

import numpy as np
import soundfile
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxbss.kernels.numerics import abs2
from jaxbss.signal.readers import VALUES_PER_READ, AudioReader, InMemory
from jaxbss.signal.resampling import at_rate
from jaxbss.signal.transform import spectra_at

MAX_COLUMNS = 900
MAX_FRAMES_PER_COLUMN = 32
FRAME_SECONDS = 0.032
EXCERPT_SECONDS = 30
MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


def spectrograms(recording: AudioReader) -> Float[np.ndarray, "channels bins columns"]:
    """The mean power in each of at most `MAX_COLUMNS` equal stretches of the recording."""
    n_fft = min(max(round(FRAME_SECONDS * recording.sample_rate), 16), recording.n_samples)
    last = recording.n_samples - n_fft
    n_columns = min(MAX_COLUMNS, 4 * last // n_fft + 1)
    per_column = min(2 * last // (n_fft * n_columns) + 1, MAX_FRAMES_PER_COLUMN)
    starts = np.linspace(0, last, n_columns * per_column, dtype=int).reshape(n_columns, -1)
    n_reads = min(recording.n_channels * last // VALUES_PER_READ + 1, n_columns)

    def columns(own: Int[np.ndarray, "columns frames"]) -> np.ndarray:
        x = recording.read(first := int(own.min()), int(own.max()) + n_fft)
        power = abs2(spectra_at(x.astype(float), own.T.ravel() - first, n_fft))
        return power.reshape(*power.shape[:2], *own.T.shape).mean(2)

    return np.concatenate([columns(own) for own in np.array_split(starts, n_reads)], 2)


def busiest_stretch(
    powers: Sequence[Float[np.ndarray, "bins columns"]], n_samples: int, sample_rate: int
) -> tuple[int, int]:
    """The start and stop of the excerpt in which the sources are most active together."""
    length = min(EXCERPT_SECONDS * sample_rate, n_samples)
    power = np.stack([columns.sum(axis=0) for columns in powers])
    n_columns = power.shape[1]
    width = max(n_columns * length // n_samples, 1)
    activity = np.sqrt(sliding_window_view(power, width, axis=1).sum(axis=2)).prod(axis=0)
    start = min(int(activity.argmax()) * n_samples // n_columns, n_samples - length)
    return start, start + length


def as_mp3(signal: Float[np.ndarray, " samples"], sample_rate: int) -> bytes:
    """Encode in the one compressed format that every browser plays."""
    rate = next((rate for rate in MP3_RATES if rate >= sample_rate), MP3_RATES[-1])
    reader, encoded = at_rate(InMemory(signal[None], sample_rate), rate), io.BytesIO()
    soundfile.write(encoded, reader.read(0, reader.n_samples)[0], rate, format="MP3")
    return encoded.getvalue()
