"""The default procedure: candidates at several frames, their weighted average, and a refit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbss.algorithm import waveform
from jaxbss.algorithm.waveform import Progress, Result
from jaxbss.auto.bands import lower_band, with_upper_band
from jaxbss.auto.blending import blend
from jaxbss.auto.candidates import candidate_method
from jaxbss.auto.refitting import refit
from jaxbss.planning.frames import FRAME_SECONDS, exact_frame
from jaxbss.planning.plan import Plan


def separate(
    x: Float[Array, "channels samples"],
    key: PRNGKeyArray,
    mics: Int[Array, " microphones"],
    plan: Plan,
    sample_rate: float,
    with_losses: bool,
    progress: Progress | None,
) -> tuple[Float[Array, "sources microphones samples"], Array, Array | None]:
    """The images, each candidate's weight, and the losses of the one that weighs most."""
    factor = plan.decimation
    if factor > 1:
        frame = exact_frame(FRAME_SECONDS, sample_rate / factor)
        lower = plan._replace(decimation=1, frames=tuple(f.times(1 / factor) for f in plan.frames))
        arguments = (key, mics, lower, sample_rate / factor, with_losses, progress)
        images, weights, losses = separate(lower_band(x, frame, factor), *arguments)
        return with_upper_band(x, images, key, mics, frame, factor), weights, losses

    algo = candidate_method(len(x), plan.n_sources, plan.n_basis)
    every_mic = np.arange(len(x), dtype=np.int32)
    candidates = []
    for frame in plan.frames:
        candidates.append(waveform.apply(algo, x, key, every_mic, frame, plan.n_iter, with_losses))
        if progress is not None:
            jax.block_until_ready(candidates)
            progress(len(candidates) / (len(plan.frames) + 1))
    return _combine(x, candidates, mics, sample_rate)


@partial(jax.jit, static_argnames="sample_rate")
def _combine(
    x: Array, candidates: list[Result], mics: Array, sample_rate: float
) -> tuple[Array, Array, Array | None]:
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *candidates)
    # Filters ring on into padding, which must not count.
    images = stacked.images * waveform.span(x)[None, None, None]
    images, weights = blend(images, sample_rate)
    if len(images) <= len(x):
        images = refit(x, images, sample_rate)
    best = jax.lax.argmax(weights, 0, jnp.int32)
    return images[:, mics], weights, None if stacked.losses is None else stacked.losses[best]
