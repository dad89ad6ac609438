"""High sample rates: the full procedure below 8 kHz, and one cheap pass above it.

Nearly all the energy of speech and music, and the longest reverberation, lie in the lower band.
Working there alone is several times faster, and makes the result the same at every rate.
"""

from typing import Any

from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxbss.core.recipes import mnmf
from jaxbss.kernels import small
from jaxbss.kernels.arrays import jit_unless_numpy, namespace
from jaxbss.kernels.numerics import abs2, share, sounding, with_sum
from jaxbss.separation import waveform
from jaxbss.separation.auto.candidates import candidate_method
from jaxbss.separation.auto.tiles import Learner, learn_filters, sampled_spectra
from jaxbss.separation.plan import Plan
from jaxbss.signal.frames import Frame
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.spatial.permutation import envelopes, match

ALIASED_BINS = 2  # at the top of the lower band, which the upper band takes over
UNDERDETERMINED_STEPS = 3


@jit_unless_numpy("frame", "factor")
def lower_band(
    x: Float[Any, "channels samples"], frame: Frame, factor: int
) -> Float[Any, "channels fewer_samples"]:
    """The recording at 1/`factor` of its rate. `frame` is at that lower rate."""
    span = waveform.span(x)[::factor]
    X = analyse(x, *frame.times(factor))[:, : frame.n_fft // 2 + 1]
    return synthesise(X, *frame, len(span)) * span[None] / factor


def crossover(frame: Frame) -> int:
    """The first bin of the upper band."""
    return frame.n_fft // 2 - ALIASED_BINS


def spectra_below(
    lower: Float[Any, "*rows fewer_samples"], frame: Frame, factor: int
) -> Complex[Any, "*rows bins frames"]:
    """The bins of a lower band up to the `crossover`, as a frame at the full rate has them."""
    return analyse(lower, *frame)[..., : crossover(frame), :] * factor


def with_upper_band(
    x: Float[Any, "channels samples"],
    lower: Float[Any, "sources microphones fewer_samples"],
    key: PRNGKeyArray,
    mics: Int[Any, " microphones"],
    frame: Frame,
    plan: Plan,
    with_losses: bool,
) -> Float[Any, "sources microphones samples"]:
    """Images at the full rate: those of the lower band, joined to the upper band's.

    `with_losses` only lets it use the program that the lower band has compiled.
    """
    factor, edge = plan.decimation, crossover(frame)
    X = analyse(x, *frame.times(factor))[:, edge:]
    lower = spectra_below(lower * waveform.span(x)[None, None, ::factor], frame, factor)
    if plan.tile is None:
        arguments = (mnmf(n_sources=len(lower)), X, key, mics, UNDERDETERMINED_STEPS, False)
        upper, _ = waveform.on_host(waveform.separate_spectrogram(*arguments))
    else:
        learner = Learner(candidate_method(plan), len(lower), plan.tile, plan.n_iter, with_losses)
        sample = sampled_spectra(x, frame.n_fft * factor, plan.tile.n_frames)[:, edge:]
        [(filters, _)] = learn_filters(learner, [sample], key)
        upper = small.apply(filters[:, mics], X)

    # A source is active at the same times on both sides of the crossover.
    frames = sounding(X)
    below, above = (_activity(Y, frames) for Y in (lower[:, :, edge // 2 :], upper[:, :, :edge]))
    upper = upper[match(below, above)]
    joined = namespace(lower, upper).concatenate([lower, upper], 2)
    return with_sum(synthesise(joined, *frame.times(factor), x.shape[-1]), x[mics])


def _activity(
    images: Complex[Array, "sources microphones bins frames"], frames: Float[Array, " frames"]
) -> Float[Array, "sources frames"]:
    return envelopes(share(abs2(images).sum(1)).mean(1), frames)
