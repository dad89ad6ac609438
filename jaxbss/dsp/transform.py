"""The short-time Fourier transform and its exact inverse."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxbss.linalg.numerics import pad_last
from jaxbss.planning.frames import count_frames
from jaxbss.planning.options import require_count, require_frame


def stft(
    x: Float[ArrayLike, "*batch samples"], n_fft: int = 4096, hop_length: int | None = None
) -> Complex[Array, "*batch bins frames"]:
    """The spectrogram under a Hann window, with every frame that touches the signal.

    Args:
        x: real samples, (..., samples). Integers are taken as float32, unscaled.
        n_fft: the frame's length in samples; there are `n_fft // 2 + 1` bins.
        hop_length: at most half the frame; a quarter of it by default.

    Returns:
        Complex, (..., bins, frames). Zeros appended to `x` only append frames of zeros.

    Example:
        >>> jaxbss.stft(np.zeros((2, 128_000)), n_fft=1024, hop_length=512).shape
        (2, 513, 251)
    """
    hop_length = _checked_hop(n_fft, hop_length)
    x = jnp.asarray(x)
    if x.ndim == 0 or x.shape[-1] == 0 or jnp.iscomplexobj(x):
        raise ValueError(f"expected real samples (..., samples), but got {x.dtype} {x.shape}")
    if x.ndim > 1 and x.shape[-1] < min(x.shape[-2], hop_length):
        raise ValueError(f"expected (channels, samples), but got {x.shape}: transpose it")
    return _analyse(x if x.dtype == jnp.float64 else x.astype(jnp.float32), n_fft, hop_length)


def istft(
    X: Complex[ArrayLike, "*batch bins frames"],
    n_fft: int = 4096,
    hop_length: int | None = None,
    length: int | None = None,
) -> Float[Array, "*batch samples"]:
    """Invert `stft`, exactly and with no delay.

    Args:
        X: complex, (..., bins, frames).
        n_fft: as given to `stft`.
        hop_length: as given to `stft`.
        length: the number of samples; by default, all that the frames determine.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> y = jaxbss.istft(jaxbss.stft(x, 1024, 512), 1024, 512, length=x.shape[-1])
        >>> np.allclose(x, y, atol=1e-6)
        True
    """
    hop_length = _checked_hop(n_fft, hop_length)
    X = jnp.asarray(X)
    if not jnp.iscomplexobj(X):
        raise ValueError(f"expected a complex spectrogram, not magnitudes, but got {X.dtype}")
    if X.ndim < 2 or X.shape[-2] != n_fft // 2 + 1:
        raise ValueError(
            f"expected (..., {n_fft // 2 + 1} bins, frames) for n_fft={n_fft}, but got {X.shape}"
        )
    if length is None:
        length = max(0, (X.shape[-1] + 1) * hop_length - n_fft)
    require_count("length", length, least=0)
    if length > (reach := X.shape[-1] * hop_length):
        raise ValueError(
            f"{X.shape[-1]} frames at a hop of {hop_length} reach {reach} samples, but length is "
            f"{length}: give the hop_length that stft had, and the axes (..., bins, frames)"
        )
    return _synthesise(X, n_fft, hop_length, length)


def _checked_hop(n_fft: int, hop_length: int | None) -> int:
    require_count("n_fft", n_fft)
    hop_length = n_fft // 4 if hop_length is None else hop_length
    require_frame(n_fft, hop_length)
    return hop_length


def _hann(n_fft: int) -> np.ndarray:
    return np.sin(np.pi * np.arange(n_fft) / n_fft) ** 2


def _windowed_frames(x: Array, window: np.ndarray, hop_length: int, n_frames: int) -> Array:
    n_fft = len(window)
    padded = pad_last(x, n_fft - hop_length, n_frames * hop_length - x.shape[-1])
    starts = jnp.arange(n_frames, dtype=jnp.int32) * hop_length
    frames = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(padded, at, n_fft, -1), 0, -2)(starts)
    return frames * jnp.broadcast_to(jnp.asarray(window, x.dtype), frames.shape)


@partial(jax.jit, static_argnums=(1, 2))
def _analyse(x: Array, n_fft: int, hop_length: int) -> Array:
    n_frames = count_frames(x.shape[-1], n_fft, hop_length)
    return jnp.fft.rfft(_windowed_frames(x, _hann(n_fft), hop_length, n_frames)).swapaxes(-1, -2)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _synthesise(X: Array, n_fft: int, hop_length: int, length: int) -> Array:
    window, phase = _hann(n_fft), np.arange(n_fft) % hop_length
    dual = window / np.bincount(phase, window**2)[phase]
    frames = jnp.fft.irfft(X.swapaxes(-1, -2), n_fft)
    # Overlap-add is the transpose of cutting into frames.
    cut = partial(_windowed_frames, window=dual, hop_length=hop_length, n_frames=X.shape[-1])
    signal = jax.ShapeDtypeStruct((*X.shape[:-2], length), frames.dtype)
    return jax.linear_transpose(cut, signal)(frames)[0]
