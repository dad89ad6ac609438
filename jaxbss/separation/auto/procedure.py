"""The default procedure: candidates at several frames, their weighted average, and a refit.

At high sample rates it works below 8 kHz, and makes one cheap pass above. Nearly all the energy of
speech and music, and the longest reverberation, lie in the lower band. Working there alone is
several times faster, and makes the result the same at every rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.core.recipes import mnmf
from jaxbss.kernels import small
from jaxbss.kernels.arrays import Progress, argmax, in_threads, jit_unless_numpy, namespace
from jaxbss.kernels.numerics import abs2, share, sounding, with_sum
from jaxbss.kernels.programs import compiled, is_traced
from jaxbss.options import Options
from jaxbss.separation import waveform
from jaxbss.separation.auto.blending import agreed, blend, refit
from jaxbss.separation.auto.tiles import Filters, learn_filters, sampled_spectra
from jaxbss.separation.plan import Plan
from jaxbss.separation.preparation import checked
from jaxbss.separation.waveform import Images, Losses, Mics, Samples, on_host, span
from jaxbss.signal.frames import FRAME_SECONDS, Frame, exact_frame
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.spatial.permutation import envelopes, match

LEARNING = 0.8  # its share of the time
KEPT = 0.25  # of the blend, whose errors are partly not those of the refit
ALIASED_BINS = 2  # at the top of the lower band, which the upper band takes over
UPPER_BAND_STEPS = 3  # with more sources than channels


def separate(
    x: Samples, key: PRNGKeyArray, mics: Mics, plan: Plan, progress: Progress | None
) -> tuple[Images, Float[Array, " candidates"], Losses]:
    """The images, each candidate's weight, and the losses of the one that weighs most."""
    if is_traced((x, key, mics)):
        return _as_one_program(x, key, mics, plan, None)
    return _separate(on_host(x), key, mics, plan, progress)


def _separate(
    x: Samples, key: PRNGKeyArray, mics: Mics, plan: Plan, progress: Progress | None
) -> tuple[Images, Float[Array, " candidates"], Losses]:
    if (factor := plan.decimation) > 1:
        rate, frames = plan.sample_rate / factor, tuple(f.times(1 / factor) for f in plan.frames)
        lower = plan._replace(decimation=1, sample_rate=rate, frames=frames)
        frame = exact_frame(FRAME_SECONDS, rate)
        images, weights, losses = _separate(
            lower_band(x, frame, factor), key, mics, lower, progress
        )
        return _with_upper_band(x, images, key, mics, frame, plan), weights, losses

    xp, report = namespace(x), progress and (lambda done: progress(LEARNING * done))
    tried, curves = zip(*_candidates(x, key, plan, report), strict=True)
    # Filters ring on into padding, which must not count.
    heard = span(x)[None, None]
    images, weights = blend(xp.stack([one * heard for one in tried]), plan.sample_rate)
    if len(images) <= len(x):
        images = KEPT * images + (1 - KEPT) * refit(x, images, plan.sample_rate)
    return images[:, mics], weights, xp.stack(curves)[argmax(weights)] if plan.with_losses else None


_as_one_program = compiled("plan")(_separate)


def _candidates(
    x: Samples, key: PRNGKeyArray, plan: Plan, progress: Progress | None = None
) -> list[tuple[Images, Losses]]:
    """Every source at every microphone, for each of the plan's frames."""
    if plan.tile is None:
        algo = mnmf(n_sources=plan.n_sources, n_basis=plan.n_basis)
        mics, results = np.arange(len(x), dtype=np.int32), []
        for frame in plan.frames:
            results.append(waveform.apply(algo, x, key, mics, frame, plan))
            if progress is not None:
                progress(len(results) / len(plan.frames))
        return results

    def filtered(filters: Filters, frame: Frame) -> Images:
        # The last source is what the others leave.
        Y = small.apply(filters[:-1], analyse(x, *frame))
        images = synthesise(Y, *frame, x.shape[-1])
        return namespace(images).concatenate([images, (x - images.sum(0))[None]])

    spectra = [sampled_spectra(x, frame.n_fft, plan.tile.n_frames) for frame in plan.frames]
    filters, losses = zip(*learn_filters(spectra, key, plan, progress), strict=True)
    images = in_threads(filtered, agreed(filters, plan.frames, x), plan.frames)
    return list(zip(images, losses, strict=True))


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
    options = Options("auto", n_sources, n_iter, n_fft, hop_length, ref_mic=None)
    plan = checked(x, sample_rate, options)
    xp: Any = jnp if is_traced((x, key)) else np
    x = xp.asarray(x)
    x = x.astype(jax.dtypes.canonicalize_dtype(np.result_type(x.dtype, np.float32)))
    return jax.device_put(_candidates(x, key, plan)[0][0])


@jit_unless_numpy("frame", "factor")
def lower_band(x: Samples, frame: Frame, factor: int) -> Float[Any, "channels fewer_samples"]:
    """The recording at 1/`factor` of its rate. `frame` is at that lower rate."""
    heard = span(x)[::factor]
    X = analyse(x, *frame.times(factor))[:, : frame.n_fft // 2 + 1]
    return synthesise(X, *frame, len(heard)) * heard[None] / factor


def crossover(frame: Frame) -> int:
    """The first bin of the upper band."""
    return frame.n_fft // 2 - ALIASED_BINS


def spectra_below(
    lower: Float[Any, "*rows fewer_samples"], frame: Frame, factor: int
) -> Complex[Any, "*rows bins frames"]:
    """The bins of a lower band up to the `crossover`, as a frame at the full rate has them."""
    return analyse(lower, *frame)[..., : crossover(frame), :] * factor


def _with_upper_band(
    x: Samples, lower: Images, key: PRNGKeyArray, mics: Mics, frame: Frame, plan: Plan
) -> Images:
    """Images at the full rate: those of the lower band, joined to the upper band's."""
    factor, edge = plan.decimation, crossover(frame)
    X = analyse(x, *frame.times(factor))[:, edge:]
    lower = spectra_below(lower * span(x)[None, None, ::factor], frame, factor)
    if plan.tile is None:
        arguments = (mnmf(n_sources=len(lower)), X, key, mics, UPPER_BAND_STEPS, False)
        upper, _ = on_host(waveform.separate_spectrogram(*arguments))
    else:
        sample = sampled_spectra(x, frame.n_fft * factor, plan.tile.n_frames)[:, edge:]
        [(filters, _)] = learn_filters([sample], key, plan._replace(regroups=False))
        upper = small.apply(filters[:, mics], X)

    # A source is active at the same times on both sides of the crossover.
    frames = sounding(X)
    below, above = (
        envelopes(share(abs2(Y).sum(1)).mean(1), frames)
        for Y in (lower[:, :, edge // 2 :], upper[:, :, :edge])
    )
    joined = namespace(lower, upper).concatenate([lower, upper[match(below, above)]], 2)
    return with_sum(synthesise(joined, *frame.times(factor), x.shape[-1]), x[mics])
