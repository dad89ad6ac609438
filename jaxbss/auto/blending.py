"""Judging separations without the answer, and averaging the good ones. This is our own."""

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbss.dsp.transform import analyse, synthesise
from jaxbss.linalg import small
from jaxbss.linalg.arrays import argmax, in_threads, jit_unless_numpy, namespace
from jaxbss.linalg.numerics import abs2, einsum, magnitude, peak, sounding, tiny, total, unit
from jaxbss.planning.frames import exact_frame
from jaxbss.spatial.permutation import match

OVERLAP_SECONDS = 0.032
LOUDNESS_EXPONENT = 1.5  # on a bin's amplitude: how much more the loud bins count
TEMPERATURE = 0.025  # this much more overlap costs a candidate a factor e of its weight
BAND = 0.12  # the reach of a band, in log frequency
LINEAR_BINS = 5  # below about this bin, bands stop narrowing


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
    xp, frame, level = (
        namespace(candidates),
        exact_frame(OVERLAP_SECONDS, sample_rate),
        peak(candidates),
    )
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
