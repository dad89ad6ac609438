"""One algorithm at one frame length, from waveform to waveform."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbss.algorithm.core import Algorithm
from jaxbss.algorithm.loop import run, run_with_losses
from jaxbss.dsp.transform import istft, stft
from jaxbss.linalg.arrays import namespace
from jaxbss.planning.frames import Frame

Progress = Callable[[float], None]


class Result(NamedTuple):
    images: Float[Array, "sources microphones samples"]
    losses: Float[Array, " n_iter"] | None


def apply_in_chunks(
    algo: Algorithm,
    x: Float[Array, "channels samples"],
    key: PRNGKeyArray,
    mics: Int[Array, " microphones"],
    frame: Frame,
    n_iter: int,
    with_losses: bool,
    n_chunks: int = 1,
    progress: Progress | None = None,
) -> Result:
    """Progress is reported between chunks: a callback inside a program would bar its caching."""
    X = stft(x, *frame)
    state, losses = algo.init(X, key), []
    for chunk in range(n_chunks):
        if with_losses:
            state, more = run_with_losses(algo, state, X, n_iter // n_chunks)
            losses.append(more)
        else:
            state = run(algo, state, X, n_iter // n_chunks)
        if progress is not None:
            jax.block_until_ready(state)
            progress((chunk + 1) / n_chunks)
    images = istft(algo.images(state, X, mics), *frame, length=x.shape[-1])
    return Result(images, jnp.concatenate(losses) if with_losses else None)


apply = jax.jit(apply_in_chunks, static_argnames=("frame", "n_iter", "with_losses"))


def span(x: Float[Array, "channels samples"]) -> Float[Array, " samples"]:
    """1 up to the last sound and 0 in the zeros after it, which may be padding."""
    index = namespace(x).arange(x.shape[-1], dtype=jnp.int32)
    return (index <= namespace(x).where((x != 0).any(0), index, 0).max()).astype(x.dtype)
