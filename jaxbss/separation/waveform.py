"""One algorithm at one frame length, from waveform to waveform."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxbss.core.algorithm import Algorithm, State
from jaxbss.core.loop import run, run_with_losses
from jaxbss.kernels.arrays import Progress, namespace
from jaxbss.kernels.programs import is_traced, program
from jaxbss.separation.plan import Plan
from jaxbss.signal.frames import Frame
from jaxbss.signal.transform import analyse, synthesise

# A job of this many bytes times iterations takes about a second: time to report progress.
WORK_PER_CHUNK = 10**10
# What JAX raises when the arrays of a user's model do not suit the spectrogram.
MISFITS = (TypeError, ValueError, IndexError)

Samples = Float[Any, "channels samples"]
Spectrogram = Complex[Any, "channels bins frames"]
Images = Float[Any, "sources microphones samples"]
Mics = Int[Any, " microphones"]  # the channels to hear the sources at
Losses = Float[Any, " n_iter"] | None


def apply(
    algo: Algorithm,
    x: Samples,
    key: PRNGKeyArray,
    mics: Mics,
    frame: Frame,
    plan: Plan,
    progress: Progress | None = None,
) -> tuple[Images, Losses]:
    """Progress is reported between chunks: a callback inside a program would bar its storing."""
    X, n_iter, with_losses = analyse(x, *frame), plan.n_iter, plan.with_losses
    if progress is None or (n_chunks := _count_chunks(plan)) == 1:
        Y, losses = on_host(separate_spectrogram(algo, X, key, mics, n_iter, with_losses))
    else:
        state, parts = _begin(algo, X, key), []
        for chunk in range(n_chunks):
            state, part = advance(algo, state, X, n_iter // n_chunks, with_losses)
            parts.append(on_host(part))
            jax.block_until_ready(state)
            progress((chunk + 1) / n_chunks)
        Y = on_host(_end(algo, state, X, mics))
        losses = namespace(*parts).concatenate(parts) if with_losses else None
    return synthesise(Y, *frame, x.shape[-1]), losses


def _count_chunks(plan: Plan) -> int:
    """Equal chunks share one compiled program."""
    most = min(plan.memory * plan.n_iter // WORK_PER_CHUNK, 10)
    return max((count for count in range(1, most + 1) if plan.n_iter % count == 0), default=1)


@program("n_iter", "with_losses")
def separate_spectrogram(
    algo: Algorithm, X: Spectrogram, key: PRNGKeyArray, mics: Array, n_iter: int, with_losses: bool
) -> tuple[Complex[Array, "sources microphones bins frames"], Losses]:
    state, losses = advance(algo, algo.init(X, key), X, n_iter, with_losses)
    return algo.images(state, X, mics), losses


@program("n_iter", "with_losses")
def advance(
    algo: Algorithm, state: State, X: Spectrogram, n_iter: int, with_losses: bool
) -> tuple[State, Losses]:
    if with_losses:
        return run_with_losses(algo, state, X, n_iter)
    return run(algo, state, X, n_iter), None


@program()
def _begin(algo: Algorithm, X: Spectrogram, key: PRNGKeyArray) -> State:
    return algo.init(X, key)


@program()
def _end(algo: Algorithm, state: State, X: Spectrogram, mics: Array) -> Array:
    return algo.images(state, X, mics)


def on_host(tree: Any) -> Any:
    """As NumPy arrays, on which a new length compiles nothing, unless they are traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def span(x: Samples) -> Float[Any, " samples"]:
    """1 up to the last sound and 0 in the zeros after it, which may be padding."""
    index = namespace(x).arange(x.shape[-1], dtype=np.int32)
    return (index <= namespace(x).where((x != 0).any(0), index, 0).max()).astype(x.dtype)
