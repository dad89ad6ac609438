"""One separation from several, without the answer: they vote, are averaged, and are fitted again.

The vote and the average are our own.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbss.kernels import small
from jaxbss.kernels.arrays import (
    argmax,
    in_blocks,
    in_threads,
    jit_unless_numpy,
    namespace,
    stop_gradient,
)
from jaxbss.kernels.assignment import best_order
from jaxbss.kernels.covariance import filtered
from jaxbss.kernels.numerics import (
    abs2,
    einsum,
    magnitude,
    matmul,
    peak,
    sounding,
    tiny,
    total,
    unit,
    with_sum,
)
from jaxbss.separation.auto.tiles import Filters
from jaxbss.separation.devices import rows_at_once
from jaxbss.separation.plan import refit_bytes
from jaxbss.separation.waveform import Images, Samples, span
from jaxbss.signal.frames import Frame, exact_frame
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.spatial.beamforming import blurred, power_weights, wiener, with_frames
from jaxbss.spatial.permutation import match, reorder

# Another order must beat a bin's own by this share of the lead that a clean swap would give it.
# Closer votes are in bins that nobody separated, where moving does more harm than good.
MARGIN = 0.5

OVERLAP_SECONDS = 0.032
LOUDNESS_EXPONENT = 1.5  # on a bin's amplitude: how much more the loud bins count
TEMPERATURE = 0.025  # this much more overlap costs a candidate a factor e of its weight
BAND = 0.12  # the reach of a band, in log frequency
LINEAR_BINS = 5  # below about this bin, bands stop narrowing

REFIT_SECONDS = 0.128
LAGS = range(-2, 7)
BLOCK = 16  # bins that are fitted at once


def agreed(filters: Sequence[Filters], frames: Sequence[Frame], x: Samples) -> list[Filters]:
    """Each candidate's filters, with every bin's sources in the order of the candidates' mean.

    A long frame separates best, but has few frames to order its many bins by, so it swaps narrow
    bands. No bin's `overlap` shows that. Candidates at other frames seldom swap the same band, so
    their mean tells the right order. It is a mean of waveforms: with spare microphones, filters
    that give the same sound can differ widely.
    """
    if len(filters) < 3:  # two cannot outvote each other
        return list(filters)
    x = stop_gradient(x / peak(x))
    frames = [Frame(n_fft, n_fft // 2) for n_fft, _ in frames]  # enough for a vote, and quicker

    def at_first_microphone(one: Filters, frame: Frame) -> tuple[Any, Any]:
        Y = small.apply(stop_gradient(one[:, 0]), analyse(x, *frame))
        return Y, synthesise(Y, *frame, x.shape[1])

    spectra, sounds = zip(*in_threads(at_first_microphone, filters, frames), strict=True)
    names = [match(sounds[len(sounds) // 2], y) for y in sounds]
    mean = total(y[own] for y, own in zip(sounds, names, strict=True)) * span(x)[None]
    clean_lead = 1 - 2 / len(filters)  # all against one, as a share of all scores

    def reordered(one: Filters, Y: Any, own: Any, frame: Frame) -> Filters:
        scores = matmul(analyse(mean, *frame).swapaxes(0, 1), Y[own].conj().transpose(1, 2, 0)).real
        staying = np.eye(len(Y), dtype=scores.dtype)[None] * (MARGIN * clean_lead / len(Y))
        order = best_order(scores + staying * abs(scores).sum((1, 2), keepdims=True))
        return reorder(one, own[order].T, bin_axis=3)

    return in_threads(reordered, filters, spectra, names, frames)


@jit_unless_numpy("sample_rate")
def overlap(sources: Float[Array, "sources samples"], sample_rate: float) -> Float[Array, ""]:
    """How much separated sources still sound at the same time: 0 to 1, and lower is better.

    It is the cosine between their magnitude envelopes in each bin of a 32 ms STFT, averaged over
    pairs of sources and over bins. `sources` is (sources, samples).

    Example:
        >>> demo = jaxbss.demo_recording()
        >>> apart = jaxbss.auto.overlap(demo.images[:, 0], 16_000)
        >>> bool(apart < jaxbss.auto.overlap(demo.mixture, 16_000))
        True
    """
    Y = analyse(sources / peak(sources), *exact_frame(OVERLAP_SECONDS, sample_rate))
    return (_loudness(Y) * _cosines(Y)).sum()


@jit_unless_numpy("sample_rate")
def blend(
    candidates: Float[Array, "candidates sources microphones samples"], sample_rate: float
) -> tuple[Float[Array, "sources microphones samples"], Float[Array, " candidates"]]:
    """Average separations of one recording, favouring in each band those of low `overlap`.

    Args:
        candidates: (candidates, sources, microphones, samples), each with its sources in any
            order. They are judged at the first microphone.
        sample_rate: in hertz.

    Returns:
        The average, (sources, microphones, samples), and each candidate's share of it.

    Example:
        >>> y = jaxbss.demo_recording().images
        >>> average, weights = jaxbss.auto.blend(np.stack([y, y[::-1]]), 16_000)
        >>> np.allclose(average.sum(0), y.sum(0), atol=1e-6)
        True
    """
    xp, level = namespace(candidates), peak(candidates)
    frame = exact_frame(OVERLAP_SECONDS, sample_rate)
    Y = in_threads(lambda images: analyse(images / level, *frame), candidates)
    cosines, loudness = xp.stack([_cosines(images[:, 0]) for images in Y]), _loudness(Y[0][:, 0])

    pitch = xp.log(xp.arange(len(loudness), dtype=loudness.dtype) + LINEAR_BINS)
    bands = xp.exp(-abs(pitch[:, None] - pitch[None]) / BAND) * loudness[None]
    overlaps = einsum("cg,fg->cf", cosines, bands / bands.sum(1, keepdims=True))
    weights = xp.exp((overlaps.min(0, keepdims=True) - overlaps) / TEMPERATURE)
    weights = weights / weights.sum(0, keepdims=True)
    shares = einsum("cf,f->c", weights, loudness)

    heard = candidates[:, :, 0] / level
    orders = match(heard[argmax(shares)][None], heard)

    def average(source: Int[Array, " candidates"]) -> Float[Array, "microphones samples"]:
        terms = zip(Y, source, weights[:, None, :, None], strict=True)
        blended = total(small.scaled(images[row], weight) for images, row, weight in terms)
        return synthesise(blended, *frame, candidates.shape[-1]) * level

    return xp.stack(in_threads(average, orders.T)), shares


def _cosines(Y: Complex[Array, "sources bins frames"]) -> Float[Array, " bins"]:
    envelopes = unit(magnitude(Y) * sounding(Y)[None, None])
    pairs = max(len(Y) * (len(Y) - 1), 1)
    return (total(envelopes) ** 2 - total(envelopes**2)).sum(-1) / pairs


def _loudness(Y: Complex[Array, "sources bins frames"]) -> Float[Array, " bins"]:
    """Each bin's weight. The first two, which hold any DC offset, get next to none."""
    energy = abs2(total(Y)).sum(-1) * (np.arange(Y.shape[1]) >= 2)
    weights = (energy + tiny(energy) ** 0.5) ** (LOUDNESS_EXPONENT / 2)
    return weights / weights.sum()


@jit_unless_numpy("sample_rate")
def refit(x: Samples, images: Images, sample_rate: float) -> Images:
    """Re-estimate sources as linear filters of the recording that span several frames.

    A demixing matrix sees one frame, so it cannot cancel reverberation longer than that. This is
    `beamform`'s "mwf" over nine frames, with weights that trust most the points that one source
    has to itself.

    Args:
        x: the recording, (channels, samples).
        images: its sources at one or more microphones, (sources, microphones, samples).
        sample_rate: in hertz.

    Returns:
        New images of the same shape and the same sum.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> images = jaxbss.separate(x, 16_000, method="auxiva", ref_mic=None)
        >>> jaxbss.auto.refit(x, images, 16_000).shape == images.shape
        True
    """
    frame, level = exact_frame(REFIT_SECONDS, sample_rate), peak(x)
    X, Y = analyse(x / level, *frame), analyse(images / level, *frame)
    heard, power = total(Y).swapaxes(0, 1), blurred(abs2(Y).sum(1)).swapaxes(0, 1)
    fit = partial(_fit_bins, frames=sounding(X))
    fitting = rows_at_once(X.shape[-1] * refit_bytes(len(X), len(Y)))
    block = BLOCK if namespace(X, Y) is np else max(BLOCK, fitting)
    fitted = in_blocks(fit, X.shape[-1] * len(LAGS), X.swapaxes(0, 1), heard, power, least=block)
    fitted = synthesise(fitted.transpose(1, 2, 0, 3), *frame, x.shape[-1]) * level
    if len(fitted) < len(images):
        return namespace(fitted).concatenate([fitted, total(images)[None] - fitted])
    return with_sum(fitted, total(images))


def _fit_bins(
    X: Complex[Array, "bins channels frames"],
    heard: Complex[Array, "bins microphones frames"],
    power: Float[Array, "bins sources frames"],
    frames: Float[Array, " frames"],
) -> Complex[Array, "bins fitted microphones frames"]:
    """Two sources have the same weights, so the second's fit is what the first's leaves."""
    everything, frames = power.sum(1, keepdims=True), frames[None, None]
    own = power[:, :1] if power.shape[1] == 2 else power
    rest = namespace(power).maximum(everything - own, 0)
    weights = power_weights(own, rest, everything.sum(2, keepdims=True) / frames.sum())
    z = with_frames(X, LAGS, frames.sum())
    return filtered(wiener(z, heard[:, None], *(frames * one for one in weights)), z) * frames[None]
