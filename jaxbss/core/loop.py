"""Running an algorithm for many iterations: the one loop over `step`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxbss.core.algorithm import Algorithm, State, checked_state
from jaxbss.core.padding import at_any_length
from jaxbss.kernels.backend import in_any_mixture
from jaxbss.kernels.lengths import ROUND_FRAMES
from jaxbss.kernels.numerics import pad_last
from jaxbss.kernels.programs import is_traced
from jaxbss.options import require_count, require_positive
from jaxbss.signal.transform import Spectrogram
from jaxbss.source.model import TimeVaryingGauss
from jaxbss.spatial.mixture import Mixture

Schedule = Callable[[Int[Array, ""]], Algorithm]


def run(
    algo: Algorithm,
    state: State,
    X: Spectrogram | Mixture,
    n_iter: int | Int[Array, ""] = 100,
    *,
    tol: ArrayLike | None = None,
) -> State:
    """Apply `algo.step` `n_iter` times, under `jit` and `lax.scan`.

    Args:
        algo: a recipe's result, such as `jaxbss.m_ilrma()`, or that of `combine`.
        state: from `algo.init`, or from an earlier run.
        X: the mixture's spectrogram, complex, (channels, bins, frames).
        n_iter: the number of iterations, or with `tol` the most. A JAX array needs no program
            of its own, but allows no gradient.
        tol: stop after a step that changes `algo.loss` by less than this for each point of the
            spectrogram that counts. Under `vmap` each mixture stops at its own time.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.auxiva()
        >>> state = jaxbss.run(algo, algo.init(X, jax.random.key(0)), X, n_iter=50, tol=1e-4)
    """
    if callable(algo):
        raise ValueError("run takes an algorithm: give a schedule to run_with_records")
    if tol is not None:
        require_positive("tol", tol, or_zero=True)
    if isinstance(n_iter, jax.Array):
        return _run(algo, state, X, None, n_iter, tol, with_losses=False)[0]
    require_count("n_iter", n_iter, least=0)
    return _run(algo, state, X, n_iter, None, tol, with_losses=False)[0]


def run_with_losses(
    algo: Algorithm, state: State, X: Spectrogram, n_iter: int = 100
) -> tuple[State, Float[Array, " n_iter"]]:
    """As `run`, and also return the objective after each iteration, of shape (n_iter,).

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.auxiva()
        >>> state, losses = jaxbss.run_with_losses(algo, algo.init(X, jax.random.key(0)), X, 20)
        >>> bool(losses[-1] < losses[0])
        True
    """
    require_count("n_iter", n_iter, least=0)
    return _run(algo, state, X, n_iter, None, None, with_losses=True)


def run_with_records(
    algo: Algorithm | Schedule,
    state: State,
    X: Spectrogram,
    n_iter: int,
    record: Callable[[Algorithm, State], Any] | None = None,
) -> tuple[State, Any]:
    """As `run`, and also return what `record` gives after each iteration, stacked.

    Your functions may hold arrays that change between calls, so each call is compiled anew. To
    compile it once, call it inside your own `jax.jit`.

    Args:
        algo: an algorithm, or a schedule: a function from the traced number of the iteration,
            counted from 0, to the algorithm that takes that step.
        state: from `algo.init`, or from an earlier run.
        X: the mixture's spectrogram, complex, (channels, bins, frames).
        n_iter: the number of iterations.
        record: `record(algo, state)` gives a pytree of arrays. Gradients reach it.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> def fading(i):
        ...     return jaxbss.m_ilrma(gamma=0.05 * 0.9**i)
        >>> first = fading(0).init(X, jax.random.key(0))
        >>> def record(algo, state):
        ...     return algo.factors(state)[1].mean((1, 2))
        >>> jaxbss.run_with_records(fading, first, X, 5, record)[1].shape
        (5, 2)
    """
    require_count("n_iter", n_iter, least=0)
    schedule = algo if callable(algo) else lambda _: algo

    @jax.jit
    def scan(state: State, X: Spectrogram) -> tuple[State, Any]:
        if not isinstance(first := schedule(jnp.int32(0)), Algorithm):
            raise ValueError(f"expected an algorithm, or a function that gives one, not {first!r}")
        state = checked_state(first, state)
        return _scan(schedule, state, first.prepare(state, X), n_iter, record, None)

    return scan(state, X)


@at_any_length("n_iter", "with_losses", always=True)
def _run(
    algo: Algorithm, state: State, X: Any, n_iter: Any, count: Any, tol: Any, with_losses: bool
) -> tuple[State, Any]:
    """A number of iterations that is an array comes as `count`."""
    state = checked_state(algo, state)
    mixture, source = algo.prepare(state, X), algo.source
    # Silent frames change nothing, and rows of a round length are processed faster.
    can_pad = algo.spatial.whitened and not isinstance(X, Mixture)
    extra = -X.shape[-1] % ROUND_FRAMES if can_pad else 0
    padded = source.with_frames(state.source, extra) if extra else None
    if padded is not None or (extra and isinstance(source, TimeVaryingGauss)):
        state = state._replace(source=padded)
        mixture = algo.prepare(state, pad_last(X, 0, extra))
    record = partial(Algorithm.loss, X=mixture) if with_losses else None
    n_iter = n_iter if count is None else count
    state, losses = _scan(lambda _: algo, state, mixture, n_iter, record, tol)
    if padded is not None:
        state = state._replace(source=source.with_frames(state.source, -extra))
    return state, losses


def _scan(
    schedule: Schedule, state: State, mixture: Mixture, n_iter: Any, record: Any, tol: Any
) -> tuple[State, Any]:
    """The backward pass keeps each state, and recomputes the rest."""
    whitening = state.whitening  # it never changes, so it is not carried, nor kept for each step

    def advance(algo: Algorithm, state: State) -> State:
        return algo.step(state._replace(whitening=whitening), mixture)._replace(whitening=None)

    def unless_settled(algo: Algorithm, carry: tuple[State, Array, Array]) -> tuple:
        state, loss, goes_on = carry
        new = advance(algo, state)
        new_loss = algo.loss(new._replace(whitening=whitening), mixture)
        least = tol * mixture.support.bins.sum() * mixture.support.frames.sum()
        stepped = new, jax.lax.stop_gradient(new_loss), abs(new_loss - loss) >= least
        return jax.tree.map(partial(jnp.where, goes_on), stepped, carry)

    @partial(jax.checkpoint, prevent_cse=False)
    def body(carry: tuple[State, Any, Any], index: Array) -> tuple[tuple, Any]:
        algo = schedule(index)
        if tol is None:
            carry = advance(algo, carry[0]), None, None
        else:  # a `while_loop` would have no gradient
            is_wanted = in_any_mixture(carry[2])
            carry = jax.lax.cond(is_wanted, partial(unless_settled, algo), lambda c: c, carry)
        return carry, record and record(algo, carry[0]._replace(whitening=whitening))

    watch = (None, None) if tol is None else (schedule(jnp.int32(0)).loss(state, mixture), True)
    first: Any = state._replace(whitening=None), *watch
    if is_traced(n_iter):
        (state, *_), records = jax.lax.fori_loop(0, n_iter, lambda i, c: body(c, i)[0], first), None
    else:
        (state, *_), records = jax.lax.scan(body, first, jnp.arange(n_iter, dtype=jnp.int32))
    return state._replace(whitening=whitening), records
