"""The sampling-rate offset (SRO) of two channels, from how the room's response slides in time.

Each segment gives the response from one channel to the other. Two segments in which the same
talker sits in the same place have the same response, shifted by the SRO times the time between
them. That is the coherence drift of Markovich-Golan, Gannot and Cohen, "Blind sampling rate offset
estimation and compensation in wireless acoustic sensor networks with application to beamforming"
(IWAENC 2012).

The weighting is our own. Other pairs are alike only in the direct sound, whose shift tells of the
talkers and not of the clocks. So the direct sound is turned down, and pairs count by a high power
of their similarity.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.signal.clocks.coherence import CLEAR, N_LAGS, heights
from jaxbss.signal.clocks.spectra import FRAME, N_BINS, TINY, Spectra, hertz
from jaxbss.signal.resampling import fast_length, phasor

N_SHIFTS = 8192
STEP = FRAME / N_SHIFTS  # seconds
POWER = 4
DIRECT = 0.002  # seconds on each side of the strongest sound
CHANCE = 0.15  # a similarity that the best of many SROs gives to unrelated segments
PEAK_CEILING = 3.0  # times the response's root mean square
RESPONSE = 0.05  # seconds on each side: beyond, a segment holds mostly chance


def compensated(cross: Spectra, times: Float[np.ndarray, "segments frames"], sro: float) -> Spectra:
    """The cross-spectra as they would be without `sro`, unchanged at time zero."""
    return cross * phasor(sro * times[..., None] * hertz(cross)) if sro else cross


def estimate_sro(
    cross: Spectra, times: Float[np.ndarray, "segments frames"], reach: float, around: float = 0.0
) -> float:
    """The SRO within `reach` of `around`, from the cross-spectra of two segments or more."""
    responses = _responses(compensated(cross, times, around).sum(1))
    starts = times[:, 0]
    count = int(reach * np.ptp(starts) / STEP) + 1
    sros = np.linspace(-reach, reach, 2 * count + 1)
    fits = np.zeros(len(sros))
    for index in range(len(starts) - 1):
        gaps = starts[index + 1 :, None] - starts[index]
        products = responses[index + 1 :] * responses[index].conj()
        similarity = np.fft.irfft(products, N_SHIFTS) * (N_SHIFTS / 2)
        shifts = np.rint(gaps * (sros / STEP)).astype(int) % N_SHIFTS
        fits += (np.take_along_axis(similarity, shifts, 1).clip(0) ** POWER).sum(0)
    return around + _polished(responses, starts, sros[fits.argmax()])


def fit(cross: Spectra, times: Float[np.ndarray, "segments frames"], sro: float) -> float:
    """How well the segments agree at this SRO."""
    responses = _responses(compensated(cross, times, sro).sum(1))
    similarity = (responses @ responses.conj().T).real[np.triu_indices(len(responses), 1)]
    return float((similarity.clip(0) ** POWER).sum() + CHANCE**POWER * np.sqrt(len(similarity)))


def _responses(cross: Complex[np.ndarray, "segments bins"]) -> Complex[np.ndarray, "segments bins"]:
    """Of unit length, with the peaks cut down."""
    n_lags = fast_length(2 * cross.shape[1])
    response = np.fft.ifft(cross, n_lags)
    response *= np.exp(-((np.fft.fftfreq(n_lags, 1 / FRAME) / RESPONSE) ** 2)).astype(np.float32)
    power = abs(response) ** 2
    response /= np.sqrt(power + PEAK_CEILING**2 * power.mean(1, keepdims=True) + TINY)
    flat = np.fft.fft(response)[:, : cross.shape[1]]
    return flat / (np.linalg.norm(flat, axis=1, keepdims=True) + TINY)


def _polished(responses: np.ndarray, starts: np.ndarray, sro: float) -> float:
    """Climb from a point of the grid to the top, by least squares on the pairs' phases."""
    gaps, turning = starts[:, None] - starts, (2 * np.pi * hertz(responses)).astype(np.float32)
    limit = 0.1 / (hertz(responses)[-1] * np.ptp(starts))
    for _ in range(4):
        aligned = responses * phasor(sro * starts[:, None] * hertz(responses))
        value, slope, curve = (aligned * turning**n @ aligned.conj().T for n in range(3))
        weights = value.real.clip(0) ** (POWER - 1)
        step = (weights * gaps * slope.imag).sum() / (
            abs((weights * gaps**2 * curve.real).sum()) + TINY
        )
        sro -= np.clip(step, -limit, limit)
    return float(sro)


def reflections_slide(
    cross: Spectra, times: Float[np.ndarray, "segments frames"], sro: float
) -> bool:
    """Whether the reflections follow an SRO. If a talker walks, only the direct sound does."""
    lags, edges = np.fft.fftfreq(N_LAGS, 1 / FRAME), np.hanning(N_BINS) ** 0.25
    pairs = np.triu_indices(len(cross), min(2, len(cross) - 1))

    def similarity(sro: float) -> float:
        response = np.fft.ifft(compensated(cross[..., :N_BINS], times, sro).sum(1) * edges, N_LAGS)
        response *= np.roll(abs(lags) > DIRECT, (abs(response) ** 2).sum(0).argmax())
        reflections = _responses(np.fft.fft(response)[:, :N_BINS])
        return ((reflections @ reflections.conj().T).real[pairs].clip(0) ** POWER).mean() ** (
            1 / POWER
        )

    return bool(similarity(sro) > max(CHANCE, 1.3 * similarity(0)))


def extent(cross: Spectra) -> float:
    """Of the time with sound on both channels, the share with a clear delay or a known response."""
    cross = cross[..., :N_BINS]
    responses, sound = _responses(cross.sum(1)), abs(cross).mean((1, 2))
    similarity = abs(responses @ responses.conj().T) - np.eye(len(cross))
    shared = (similarity.max(1) > CHANCE) | (heights(cross.sum(1)) > CLEAR)
    return float(np.average(shared, weights=sound**4 + TINY))
