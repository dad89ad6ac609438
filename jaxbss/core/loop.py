"""Running an algorithm for many iterations."""

from typing import Any

from jaxtyping import Array, Complex, Float

from jaxbss.core.algorithm import Algorithm, State, require_fit
from jaxbss.core.bound import bind
from jaxbss.core.padding import at_any_length
from jaxbss.kernels.iteration import alternate
from jaxbss.kernels.lengths import ROUND_FRAMES
from jaxbss.kernels.numerics import pad_last
from jaxbss.options import require_count


def run(
    algo: Algorithm, state: State, X: Complex[Array, "channels bins frames"], n_iter: int = 100
) -> State:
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
    require_count("n_iter", n_iter, least=0)
    return _run(algo, state, X, n_iter, with_losses=False)[0]


def run_with_losses(
    algo: Algorithm, state: State, X: Complex[Array, "channels bins frames"], n_iter: int = 100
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
    return _run(algo, state, X, n_iter, with_losses=True)


@at_any_length("n_iter", "with_losses", always=True)
def _run(
    algo: Algorithm, state: State, X: Array, n_iter: int, with_losses: bool
) -> tuple[State, Any]:
    require_fit(algo, state, X)
    # Silent frames change nothing, and rows of a round length are processed faster.
    extra = -X.shape[-1] % ROUND_FRAMES
    padded = algo.source.with_frames(state.source, extra) if extra else None
    if padded is None and not algo.source._pads_without_state:
        extra = 0
    source = state.source if padded is None else padded
    bound = bind(algo, state.whitening, pad_last(X, 0, extra))
    record = bound.loss if with_losses else lambda _: None
    halves = bound.source_step, bound.spatial_step
    (spatial, source), losses = alternate(*halves, (state.spatial, source), n_iter, record)
    source = algo.source.with_frames(source, -extra) if padded is not None else source
    return State(state.whitening, spatial, source), losses
