"""The delay and the sampling-rate offset (SRO) of two channels, from their cross-spectra.

The delay is by GCC-PHAT, from Knapp and Carter, "The generalized correlation method for estimation
of time delay" (1976). Here its phase transform is the softer one of `phases`. That, the test
against chance and the choice among the talkers' peaks are our own.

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

from jaxbss.signal.resampling import fast_length, phasor
from jaxbss.signal.spectra import FRAME, N_BINS, TINY, Spectra, Times, hertz

N_LAGS = 2048
CLEAR = 25.0  # a `focus` that chance seldom reaches
N_SHIFTS = 8192
STEP = FRAME / N_SHIFTS  # seconds
POWER = 4
DIRECT = 0.002  # seconds on each side of the strongest sound
CHANCE = 0.15  # a similarity that the best of many SROs gives to unrelated segments
PEAK_CEILING = 3.0  # times the response's root mean square
RESPONSE = 0.05  # seconds on each side: beyond, a segment holds mostly chance

Pooled = Complex[np.ndarray, "segments bins"]  # cross-spectra, summed over each segment's frames
Correlations = Float[np.ndarray, "*segments lags"]


def gcc_phat(cross: Spectra) -> Correlations:
    """Each segment's, squared."""
    return abs(np.fft.ifft(cross[..., :N_BINS].sum(1), N_LAGS)) ** 2


def focus(gcc: Correlations) -> Float[np.ndarray, "*segments"]:
    """How far the strongest delay stands above the others. Reverberation lowers it."""
    return gcc.max(-1) / (gcc.mean(-1) + TINY)


def delay(gcc: Correlations) -> float:
    """Seconds by which the second channel is late: midway between the talkers' own delays."""
    peaks, height = _peak_lags(gcc), focus(gcc)
    (strongest,) = _peak_lags((gcc**2).sum(0, keepdims=True))
    # Sound crosses a table in this time. A peak further off is a reflection, or chance.
    clear = (height > max(CLEAR, height.max() / 8)) & (abs(peaks - strongest) < 0.015)
    if clear.sum() < 3:
        return float(strongest)
    return float(np.quantile(peaks[clear], [0.1, 0.9], method="nearest").mean())


def _peak_lags(gcc: Float[np.ndarray, "rows lags"]) -> Float[np.ndarray, " rows"]:
    """Each row's GCC-PHAT peak in seconds: the top of a Gaussian through its three best points."""
    best = gcc.argmax(1)
    around = np.add([[-1], [0], [1]], best) % N_LAGS
    before, top, after = np.log(gcc[np.arange(len(gcc)), around] + TINY)
    part = (after - before) / (2 * np.maximum(2 * top - before - after, 1e-6))
    return np.fft.fftfreq(N_LAGS, 1 / FRAME)[best] + part * (FRAME / N_LAGS)


def compensated(cross: Spectra, times: Times, sro: float) -> Spectra:
    """The cross-spectra as they would be without `sro`, unchanged at time zero."""
    return cross * phasor(sro * times[..., None] * hertz(cross)) if sro else cross


def estimate_sro(cross: Spectra, times: Times, reach: float, around: float = 0.0) -> float:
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


def fit(cross: Spectra, times: Times, sro: float) -> float:
    """How well the segments agree at this SRO."""
    votes = _votes(compensated(cross, times, sro).sum(1), apart=1)
    return float(votes.sum() + CHANCE**POWER * np.sqrt(len(votes)))


def _votes(cross: Pooled, apart: int) -> Float[np.ndarray, " pairs"]:
    """Of the pairs of segments that are at least so far apart."""
    return _similarities(cross).real[np.triu_indices(len(cross), apart)].clip(0) ** POWER


def _similarities(cross: Pooled) -> Complex[np.ndarray, "segments segments"]:
    responses = _responses(cross)
    return responses @ responses.conj().T


def _responses(cross: Pooled) -> Pooled:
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


def reflections_slide(cross: Spectra, times: Times, sro: float) -> bool:
    """Whether the reflections follow an SRO. If a talker walks, only the direct sound does."""
    lags, edges = np.fft.fftfreq(N_LAGS, 1 / FRAME), np.hanning(N_BINS) ** 0.25

    def similarity(sro: float) -> float:
        response = np.fft.ifft(compensated(cross[..., :N_BINS], times, sro).sum(1) * edges, N_LAGS)
        response *= np.roll(abs(lags) > DIRECT, (abs(response) ** 2).sum(0).argmax())
        reflections = np.fft.fft(response)[:, :N_BINS]
        return _votes(reflections, apart=min(2, len(cross) - 1)).mean() ** (1 / POWER)

    return bool(similarity(sro) > max(CHANCE, 1.3 * similarity(0)))


def extent(cross: Spectra) -> float:
    """Of the time with sound on both channels, the share with a clear delay or a known response."""
    cross = cross[..., :N_BINS]
    similarity = abs(_similarities(cross.sum(1))) - np.eye(len(cross))
    shared = (similarity.max(1) > CHANCE) | (focus(gcc_phat(cross)) > CLEAR)
    return float(np.average(shared, weights=abs(cross).mean((1, 2)) ** 4 + TINY))
