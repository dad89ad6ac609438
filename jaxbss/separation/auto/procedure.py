"""The default procedure: candidates at several frames, their weighted average, and a refit."""

from typing import Any

from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbss.kernels.arrays import Progress, argmax, namespace
from jaxbss.kernels.programs import compiled, is_traced
from jaxbss.separation import waveform
from jaxbss.separation.auto.bands import lower_band, with_upper_band
from jaxbss.separation.auto.blending import blend, refit
from jaxbss.separation.auto.candidates import candidates
from jaxbss.separation.plan import Plan
from jaxbss.signal.frames import FRAME_SECONDS, exact_frame

LEARNING = 0.8  # its share of the time
KEPT = 0.25  # of the blend, whose errors are partly not those of the refit


def separate(
    x: Float[Any, "channels samples"],
    key: PRNGKeyArray,
    mics: Int[Any, " microphones"],
    plan: Plan,
    sample_rate: float,
    with_losses: bool,
    progress: Progress | None,
    regroups: bool,
) -> tuple[Float[Any, "sources microphones samples"], Array, Array | None]:
    """The images, each candidate's weight, and the losses of the one that weighs most."""
    if is_traced((x, key, mics)):
        return _as_one_program(x, key, mics, plan, sample_rate, with_losses, None, regroups)
    x = waveform.on_host(x)
    return _separate(x, key, mics, plan, sample_rate, with_losses, progress, regroups)


def _separate(
    x: Float[Any, "channels samples"],
    key: PRNGKeyArray,
    mics: Int[Any, " microphones"],
    plan: Plan,
    sample_rate: float,
    with_losses: bool,
    progress: Progress | None,
    regroups: bool,
) -> tuple[Float[Any, "sources microphones samples"], Array, Array | None]:
    factor = plan.decimation
    if factor > 1:
        frame = exact_frame(FRAME_SECONDS, sample_rate / factor)
        lower = plan._replace(decimation=1, frames=tuple(f.times(1 / factor) for f in plan.frames))
        arguments = (key, mics, lower, sample_rate / factor, with_losses, progress, regroups)
        images, weights, losses = _separate(lower_band(x, frame, factor), *arguments)
        return with_upper_band(x, images, key, mics, frame, plan, with_losses), weights, losses

    xp, report = namespace(x), progress and (lambda done: progress(LEARNING * done))
    tried = candidates(x, key, plan, sample_rate, with_losses, report, regroups)
    # Filters ring on into padding, which must not count.
    heard = waveform.span(x)[None, None]
    images, weights = blend(xp.stack([one.images * heard for one in tried]), sample_rate)
    if len(images) <= len(x):
        images = KEPT * images + (1 - KEPT) * refit(x, images, sample_rate)
    losses = xp.stack([one.losses for one in tried])[argmax(weights)] if with_losses else None
    return images[:, mics], weights, losses


_as_one_program = compiled("plan", "sample_rate", "with_losses", "regroups")(_separate)
