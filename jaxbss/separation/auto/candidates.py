"""Separations at single frame lengths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.core.algorithm import Algorithm
from jaxbss.core.recipes import ilrma, mnmf
from jaxbss.kernels import small
from jaxbss.kernels.arrays import Progress, in_threads, namespace
from jaxbss.kernels.programs import is_traced
from jaxbss.options import Options
from jaxbss.separation import plan as planning
from jaxbss.separation import waveform
from jaxbss.separation.auto.components import Filters
from jaxbss.separation.auto.consensus import agreed
from jaxbss.separation.auto.tiles import Learner, learn_filters, sampled_spectra
from jaxbss.separation.plan import Plan
from jaxbss.separation.waveform import Result
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.frames import Frame
from jaxbss.signal.transform import analyse, synthesise

BASES = 24


def candidate_method(plan: Plan) -> Algorithm:
    if plan.tile is None:
        return mnmf(n_sources=plan.n_sources, n_basis=plan.n_basis)
    return ilrma(n_basis=plan.n_basis or BASES, start="separated")


def candidates(
    x: Float[Any, "channels samples"],
    key: PRNGKeyArray,
    plan: Plan,
    sample_rate: float,
    with_losses: bool = False,
    progress: Progress | None = None,
    regroups: bool = True,
) -> list[Result]:
    """Every source at every microphone, for each of the plan's frames.

    `regroups` sorts the bins by note too, as instruments need.
    """
    algo = candidate_method(plan)
    if plan.tile is None:
        mics, results = np.arange(len(x), dtype=np.int32), []
        for frame in plan.frames:
            results.append(waveform.apply(algo, x, key, mics, frame, plan.n_iter, with_losses))
            if progress is not None:
                progress(len(results) / len(plan.frames))
        return results

    def filtered(filters: Filters, frame: Frame) -> Array:
        # The last source is what the others leave.
        Y = small.apply(filters[:-1], analyse(x, *frame))
        images = synthesise(Y, *frame, x.shape[-1])
        return namespace(images).concatenate([images, (x - images.sum(0))[None]])

    spectra = [sampled_spectra(x, frame.n_fft, plan.tile.n_frames) for frame in plan.frames]
    learner = Learner(algo, plan.n_sources, plan.tile, plan.n_iter, with_losses)
    nyquist = sample_rate / 2 if regroups else None
    filters, losses = zip(*learn_filters(learner, spectra, key, nyquist, progress), strict=True)
    images = in_threads(filtered, agreed(filters, plan.frames, x), plan.frames)
    return list(map(Result, images, losses))


def candidate(
    x: Float[Array, "channels samples"],
    key: PRNGKeyArray,
    *,
    n_fft: int,
    hop_length: int | None = None,
    n_sources: int | None = None,
    n_iter: int | None = None,
    sample_rate: float = 16_000,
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
    plan = planning.plan(len(x), x.shape[1], sample_rate, options)
    xp: Any = jnp if is_traced((x, key)) else np
    x = xp.asarray(x)
    x = x.astype(jax.dtypes.canonicalize_dtype(np.result_type(x.dtype, np.float32)))
    return jax.device_put(candidates(x, key, plan, sample_rate)[0].images)
