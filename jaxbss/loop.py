"""The loop that every iterative method runs under."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from jaxtyping import Array, Complex, Float

from jaxbss.options import require_count

if TYPE_CHECKING:
    from jaxbss.algorithm import Algorithm, State

S = TypeVar("S")


def iterate(
    step: Callable[[S], S], state: S, n_iter: int, record: Callable[[S], Any] = lambda _: None
) -> tuple[S, Any]:
    """Apply `step` repeatedly. The backward pass keeps each state and recomputes the rest."""
    require_count("n_iter", n_iter, least=0)

    @partial(jax.checkpoint, prevent_cse=False)
    def body(state: S, _: None) -> tuple[S, Any]:
        state = step(state)
        return state, record(state)

    return jax.lax.scan(body, state, length=n_iter)


@partial(jax.jit, static_argnames="n_iter")
def run(
    algo: "Algorithm", state: "State", X: Complex[Array, "channels bins frames"], n_iter: int = 100
) -> "State":
    """Apply `algo.step` `n_iter` times, under `jit` and `lax.scan`.

    Args:
        algo: a recipe's result, such as `jaxbss.m_ilrma()`.
        state: from `algo.init`, or from an earlier run.
        X: the mixture's spectrogram, complex, (channels, bins, frames).
        n_iter: the number of iterations.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.auxiva()
        >>> state = jaxbss.run(algo, algo.init(X, jax.random.key(0)), X, n_iter=20)
    """
    bound = algo._resume(state, X)
    models, _ = iterate(bound.step, state.models, n_iter)
    return type(state)(state.whitening, *models)


@partial(jax.jit, static_argnames="n_iter")
def run_with_losses(
    algo: "Algorithm", state: "State", X: Complex[Array, "channels bins frames"], n_iter: int = 100
) -> tuple["State", Float[Array, " n_iter"]]:
    """As `run`, and also return the objective after each iteration, of shape (n_iter,).

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.auxiva()
        >>> state, losses = jaxbss.run_with_losses(algo, algo.init(X, jax.random.key(0)), X, 20)
        >>> bool(losses[-1] < losses[0])
        True
    """
    bound = algo._resume(state, X)
    models, losses = iterate(bound.step, state.models, n_iter, bound.loss)
    return type(state)(state.whitening, *models), losses
