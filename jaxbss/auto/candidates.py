"""One separation at one frame length."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.algorithm import waveform
from jaxbss.algorithm.core import Algorithm
from jaxbss.algorithm.recipes import ilrma, mnmf
from jaxbss.planning import plan as planning
from jaxbss.planning.checks import require_waveform
from jaxbss.planning.options import Options

BASES = 24


def candidate_method(n_channels: int, n_sources: int, n_basis: int | None) -> Algorithm:
    if n_sources > n_channels:
        return mnmf(n_sources=n_sources, n_basis=n_basis)
    return ilrma(n_sources=n_sources, n_basis=n_basis or BASES, start="separated")


def candidate(
    x: Float[Array, "channels samples"],
    key: PRNGKeyArray,
    *,
    n_fft: int,
    hop_length: int | None = None,
    n_sources: int | None = None,
    n_iter: int | None = None,
) -> Float[Array, "sources channels samples"]:
    """The separation that `auto` makes at one frame length, from (channels, samples).

    It runs AuxIVA, aligns the bins, and refines with ILRMA. With more sources than channels, it
    clusters the directions and refines with MNMF. The options are those of `jaxbss.separate`.

    Returns:
        Every source at every microphone, (sources, channels, samples), in no particular order.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> jaxbss.auto.candidate(x, jax.random.key(0), n_fft=4096).shape[:2]
        (2, 2)
    """
    require_waveform(x)
    options = Options("auto", n_sources, n_iter, n_fft, hop_length, ref_mic=None)
    # The rate only sets default frames, and the frame is given.
    plan = planning.plan(len(x), x.shape[1], 16_000, options)
    algo, mics = candidate_method(len(x), plan.n_sources, None), jnp.arange(len(x), dtype=jnp.int32)
    return waveform.apply(algo, x, key, mics, plan.frames[0], plan.n_iter, False).images
