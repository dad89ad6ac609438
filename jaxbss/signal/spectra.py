"""Spectra on a grid of seconds and hertz, at any sample rate, and what channels share in them.

The clocks and the faults are found from these, before JAX is imported.
"""

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxbss.signal.checks import require_finite
from jaxbss.signal.readers import AudioReader, duration, read_padded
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
EXAMINED_SEGMENTS, MAX_TRIES = 16, 12  # so that a long recording costs no more than a short one
SHARED = 7.0  # `sharing` of unrelated channels stays below this
CEILING = 5.0  # times chance: so that a few bins of hum cannot decide


Spectra = Complex[np.ndarray, "*channels segments frames bins"]
Times = Float[np.ndarray, "segments frames"]  # the seconds at which frames start


def short_time_spectra(
    frames: Float[np.ndarray, "*batch samples"], window: Float[np.ndarray, " samples"]
) -> Complex[np.ndarray, "*batch bins"]:
    """Divided by the frames' length. It windows `frames` in place."""
    frames *= window.astype(frames.dtype, copy=False)
    # Unless it has to scale them, NumPy transforms float32 in float64, at a third of the speed.
    return np.fft.rfft(frames, norm="forward")


def read_spectra(
    reader: AudioReader, times: Float[np.ndarray, " frames"], frame: float, top: float = TOP
) -> Complex[np.ndarray, "channels frames bins"]:
    """Frames of `frame` seconds that start at the samples nearest to the rising `times`."""
    length = round(frame * reader.sample_rate)
    starts = np.rint(times * reader.sample_rate).astype(int)
    x = read_padded(reader, int(starts[0]), int(starts[-1]) + length)
    require_finite(x, start=int(starts[0]), sample_rate=reader.sample_rate)
    frames = sliding_window_view(x, length, axis=1)[:, starts - starts[0]]
    frames -= frames.mean(-1, keepdims=True)
    found = short_time_spectra(frames, np.hanning(length))[..., : round(top * frame)]
    X = np.zeros((*found.shape[:-1], round(top * frame)), np.complex64)
    X[..., : found.shape[-1]] = found
    return X


def hertz(X: np.ndarray) -> Float[np.ndarray, " bins"]:
    return np.arange(X.shape[-1]) / FRAME


def frame_times(starts: Float[np.ndarray, " segments"]) -> Times:
    return starts[:, None] + np.arange(FRAMES_PER_SEGMENT) * (FRAME / 2)


def phases(reader: AudioReader, times: Times, top: float = TOP) -> Spectra:
    """Spectra at exactly `times`, whose size is near 1 where there is sound and less in pauses."""
    X = np.stack([read_spectra(reader, row, FRAME, top) for row in times], axis=1)
    early = times - np.rint(times * reader.sample_rate) / reader.sample_rate
    if abs(early).max() > 1e-9:
        X *= phasor(early[..., None] * hertz(X))
    size = abs(X)
    level = size.max((1, 2, 3), keepdims=True) + TINY
    power = (size / level) ** 2
    usual = np.exp(np.log(power + FLOOR * power.mean((1, 2, 3), keepdims=True) + TINY).mean((1, 2)))
    return X / level / np.sqrt(power + usual[:, None, None])


def can_be_examined(reader: AudioReader) -> bool:
    return reader.sample_rate >= MIN_RATE and duration(reader) >= 2 * SEGMENT


def busiest_stretch(reader: AudioReader) -> Times:
    """The frames' times in the best of a few stretches: that with most sound on all channels."""
    rate, room = reader.sample_rate, duration(reader) - FRAME / 2
    count = min(max(int(room / SEGMENT), 2), EXAMINED_SEGMENTS)
    segments = np.arange(count) * SEGMENT
    tries = min(int(np.ceil(room / (EXAMINED_SEGMENTS * SEGMENT))), MAX_TRIES)

    def loudness(start: float) -> float:
        firsts = ((start + segments) * rate).astype(int)
        powers = [reader.read(a, a + int(rate / 2)).var(1, dtype=np.float64) for a in firsts]
        return np.log(np.sqrt(powers).mean(0) + TINY).sum()

    starts = np.linspace(0, max(room - count * SEGMENT, 0), tries).round(2)
    return frame_times((max(starts, key=loudness) if tries > 1 else 0) + segments)


def sharing(X: Spectra) -> Float[np.ndarray, "channels channels"]:
    """By how many standard deviations each pair's coherence exceeds chance.

    Chance is measured on frames from different times, between which steady tones cohere too.
    Gated tracks may have no sound in common at those times, so it is never taken for less than
    the coherence of unrelated frames, which is 1.
    """
    rows = np.ascontiguousarray(X[..., :N_BINS].reshape(len(X), -1, N_BINS).transpose(2, 0, 1))

    def coherence(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And whether the two have any sound in common."""
        chance = abs(rows) ** 2 @ (abs(others) ** 2).swapaxes(1, 2)
        found = abs(rows @ others.conj().swapaxes(1, 2)) ** 2 / (chance + TINY)
        return np.minimum(found, CEILING), chance > TINY

    found, is_heard = coherence(rows)
    shifted, _ = coherence(np.roll(rows, int(0.38 * rows.shape[-1]), -1))
    shifted = (shifted + shifted.swapaxes(1, 2)) / 2

    def excess(top: int) -> np.ndarray:
        chance = np.maximum(shifted[:top].sum(0), is_heard[:top].sum(0))
        return (found[:top].sum(0) - chance) / np.sqrt(3 * top)  # neighbouring bins are alike

    # A distant microphone may share the low frequencies alone.
    return np.maximum(excess(N_BINS // 4), excess(N_BINS))
