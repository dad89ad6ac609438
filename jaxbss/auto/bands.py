"""High sample rates: the full procedure below 8 kHz, and one cheap pass above it.

Nearly all the energy of speech and music, and the longest echoes, lie in the lower band. Working
there alone is several times faster, and makes the result the same at every rate.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxbss.algorithm import waveform
from jaxbss.algorithm.loop import run
from jaxbss.algorithm.recipes import auxiva, mnmf
from jaxbss.dsp.transform import istft, stft
from jaxbss.linalg.assignment import best_order
from jaxbss.linalg.numerics import abs2, einsum, share, sounding, with_sum
from jaxbss.planning.frames import Frame
from jaxbss.spatial.permutation import envelopes

ALIASED_BINS = 2  # at the top of the lower band, which the upper band takes over
UPPER_STEPS = 3


@partial(jax.jit, static_argnames=("frame", "factor"))
def lower_band(
    x: Float[Array, "channels samples"], frame: Frame, factor: int
) -> Float[Array, "channels fewer_samples"]:
    """The recording at 1/`factor` of its rate. `frame` is at that lower rate."""
    span = waveform.span(x)[::factor]
    X = stft(x, *frame.times(factor))[:, : frame.n_fft // 2 + 1]
    return istft(X, *frame, length=len(span)) * span[None] / factor


@partial(jax.jit, static_argnames=("frame", "factor"))
def with_upper_band(
    x: Float[Array, "channels samples"],
    lower: Float[Array, "sources microphones fewer_samples"],
    key: PRNGKeyArray,
    mics: Int[Array, " microphones"],
    frame: Frame,
    factor: int,
) -> Float[Array, "sources microphones samples"]:
    """Images at the full rate: those of the lower band, joined to the upper band's."""
    edge = frame.n_fft // 2 - ALIASED_BINS
    X = stft(x, *frame.times(factor))[:, edge:]
    lower = stft(lower * waveform.span(x)[None, None, ::factor], *frame)[:, :, :edge] * factor
    if len(lower) > len(x):
        algo = mnmf(n_sources=len(lower))
    else:
        algo = auxiva(model="gauss", n_sources=len(lower), start="separated")
    upper = algo.images(run(algo, algo.init(X, key), X, UPPER_STEPS), X, mics)

    # A source is active at the same times on both sides of the crossover.
    frames = sounding(X)
    below, above = (_activity(Y, frames) for Y in (lower[:, :, edge // 2 :], upper[:, :, :edge]))
    upper = upper[best_order(einsum("it,jt->ij", below, above))]
    joined = istft(jnp.concatenate([lower, upper], 2), *frame.times(factor), length=x.shape[-1])
    return with_sum(joined, x[mics])


def _activity(
    images: Complex[Array, "sources microphones bins frames"], frames: Float[Array, " frames"]
) -> Float[Array, "sources frames"]:
    return envelopes(share(abs2(images).sum(1)).mean(1), frames)
