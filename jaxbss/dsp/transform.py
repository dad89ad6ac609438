"""The short-time Fourier transform and its exact inverse."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Int

from jaxbss.linalg.arrays import cuts, jit_unless_numpy, namespace
from jaxbss.linalg.numerics import pad_last
from jaxbss.planning.checks import require_rows_first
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
    if x.ndim > 1 and x.shape[-1] < hop_length:
        require_rows_first(x.shape[-2:])
    return analyse(x if x.dtype == jnp.float64 else x.astype(jnp.float32), n_fft, hop_length)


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
    return synthesise(X, n_fft, hop_length, length)


def _checked_hop(n_fft: int, hop_length: int | None) -> int:
    require_count("n_fft", n_fft)
    hop_length = n_fft // 4 if hop_length is None else hop_length
    require_frame(n_fft, hop_length)
    return hop_length


@jit_unless_numpy("n_fft", "hop_length")
def analyse(
    x: Float[Any, "*batch samples"], n_fft: int, hop_length: int
) -> Complex[Any, "*batch bins frames"]:
    """`stft` without its checks. NumPy arrays stay so, and compile nothing."""
    n_frames = count_frames(x.shape[-1], n_fft, hop_length)
    padded = pad_last(x, n_fft - hop_length, n_frames * hop_length - x.shape[-1])
    return spectra_at(padded, np.arange(n_frames, dtype=np.int32) * hop_length, n_fft)


def spectra_at(
    x: Float[Any, "*batch samples"], starts: Int[Any, " frames"], n_fft: int
) -> Complex[Any, "*batch bins frames"]:
    """The spectra of the frames that begin at `starts`."""
    frames = _windowed(cuts(x, starts, n_fft), _hann(n_fft))
    return namespace(frames).fft.rfft(frames).swapaxes(-1, -2)


@jit_unless_numpy("n_fft", "hop_length", "length")
def synthesise(
    X: Complex[Any, "*batch bins frames"], n_fft: int, hop_length: int, length: int
) -> Float[Any, "*batch samples"]:
    """`istft` without its checks. NumPy arrays stay so, and compile nothing."""
    window, phase = _hann(n_fft), np.arange(n_fft) % hop_length
    dual = window / np.bincount(phase, window**2)[phase]
    frames = _windowed(namespace(X).fft.irfft(X.swapaxes(-1, -2), n_fft), dual)
    signal, start = _overlap_add(frames, hop_length), n_fft - hop_length
    return pad_last(signal, -start, start + length - signal.shape[-1])


def _overlap_add(frames: Float[Any, "*batch frames n_fft"], hop: int) -> Float[Any, "*batch n"]:
    *batch, n_frames, n_fft = frames.shape
    n_hops = -(-n_fft // hop)
    if namespace(frames) is jnp:
        # It is the transpose of cutting into frames.
        signal = jax.ShapeDtypeStruct((*batch, (n_frames + n_hops) * hop), frames.dtype)
        cut = partial(cuts, starts=np.arange(n_frames, dtype=np.int32) * hop, length=n_fft)
        return jax.linear_transpose(cut, signal)(frames)[0]
    hops = np.zeros((*batch, n_frames + n_hops, hop), frames.dtype)
    for k in range(n_hops):
        part = frames[..., k * hop : (k + 1) * hop]
        hops[..., k : k + n_frames, : part.shape[-1]] += part
    return hops.reshape(*batch, (n_frames + n_hops) * hop)


def _hann(n_fft: int) -> np.ndarray:
    return np.sin(np.pi * np.arange(n_fft) / n_fft) ** 2


def _windowed(frames: Any, window: np.ndarray) -> Any:
    return frames * window.astype(frames.dtype).reshape(*[1] * (frames.ndim - 1), -1)
