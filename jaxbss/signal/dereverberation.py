"""Dereverberation by weighted prediction error (WPE): it removes what earlier frames predict."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxbss import limits
from jaxbss.kernels import small
from jaxbss.kernels.covariance import decorrelated
from jaxbss.kernels.delays import Delayed, over_bins, prediction_error
from jaxbss.kernels.lengths import resized, round_frames
from jaxbss.kernels.numerics import abs2, loading, tiny, total
from jaxbss.kernels.programs import compiled, is_traced
from jaxbss.kernels.pytree import iterate
from jaxbss.options import require_count, require_taps
from jaxbss.signal.checks import require_spectrogram
from jaxbss.signal.transform import at_unit_peak

QUIETEST = 1e-10  # of a bin's mean power: the least that a frame is taken to have


def wpe(
    X: Complex[ArrayLike, "channels bins frames"], n_taps: int = 10, delay: int = 3, n_iter: int = 3
) -> Complex[Array, "channels bins frames"]:
    """Take the late reverberation out of every channel. Works under `jit`, `vmap` and `grad`.

    In each bin, with x̄ the earlier frames of all channels, it finds the G that lowers

        Σ (|y|²/λ + M log λ),    y = x − Gx̄,    λ = |y|²/M for M channels.

    Nakatani, Yoshioka, Kinoshita, Miyoshi and Juang, "Speech dereverberation based on
    variance-normalized delayed linear prediction", IEEE TASLP, 2010.

    Args:
        X: a spectrogram, (channels, bins, frames), with one channel or more. It needs several
            times more frames than channels × taps, or the sources are predicted and removed too.
        n_taps: the number of earlier frames.
        delay: how many frames ago the latest of them is. Reflections that come sooner are kept.
        n_iter: how often λ and G are found in turn.

    Returns:
        A spectrogram like `X`. Frames of digital silence have no weight, and stay silent.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024)
        >>> dry = jaxbss.istft(jaxbss.wpe(X, n_taps=10, delay=3), n_fft=1024)
    """
    require_count("n_iter", n_iter, least=0, most=limits.MAX_ITERATIONS)
    require_spectrogram(X, takes_mono=True)
    require_taps(n_taps, delay, np.shape(X)[0])
    n_frames = np.shape(X)[-1]
    if not n_taps:
        return resized(X, n_frames)
    # Always padded, so that even its rounding never depends on the recordings that came before.
    padded: Any = X if is_traced(X) else resized(X, round_frames(n_frames))
    return resized(_wpe(padded, n_taps, delay, n_iter), n_frames)


@compiled("n_taps", "delay", "n_iter")
def _wpe(X: Array, n_taps: int, delay: int, n_iter: int) -> Array:
    """Each bin is brought to unit power, at which the floors and the loading are set."""
    X, level, frames = at_unit_peak(X)
    amplitude = jnp.sqrt(total(abs2(X)).sum(-1) / (len(X) * frames.sum()) + tiny(X) ** 2)
    amplitude = jax.lax.stop_gradient(amplitude)[None, :, None]
    x = small.scaled(X, 1 / amplitude).swapaxes(0, 1)
    work = partial(_dereverberated, n_taps=n_taps, delay=delay, n_iter=n_iter)
    y = over_bins(x, frames, work=work, n_taps=n_taps)
    return small.scaled(y.swapaxes(0, 1), amplitude * level)


def _dereverberated(
    x: Complex[Array, "bins channels frames"],
    frames: Float[Array, " frames"],
    n_taps: int,
    delay: int,
    n_iter: int,
) -> Complex[Array, "bins channels frames"]:
    """From y = x, two steps in turn (Nakatani et al. 2010). `frames` is 0 in digital silence.

    λ = |y|²/M
    y = x − Gx̄,    G = (Σ xx̄ᴴ/λ)(Σ x̄x̄ᴴ/λ)⁻¹
    """
    # x̄ predicts alike in any basis, and in this one close microphones leave its sums regular.
    z = Delayed.of(decorrelated(x, frames.sum())[0], x, n_taps, delay)
    # A quiet frame after loud ones would get so much weight that rounding drowned all the others.
    floor = loading(x) * z.earlier_power() + QUIETEST
    floor += 1 - frames[None]  # silent frames have no weight, but its derivative must not overflow

    def step(y: Complex[Array, "channels bins frames"]) -> Complex[Array, "channels bins frames"]:
        variance = total(abs2(y)) / len(y) + floor
        return prediction_error(z, frames[None] / variance)

    y, _ = iterate(step, x.swapaxes(0, 1), n_iter)
    return small.scaled(y, frames[None, None]).swapaxes(0, 1)
