"""The short-time Fourier transform and its exact inverse."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Int

from jaxbss.kernels import small
from jaxbss.kernels.arrays import cuts, in_threads, jit_unless_numpy, namespace
from jaxbss.kernels.blocks import BLOCK_VALUES
from jaxbss.kernels.lengths import as_array, is_on_cpu, resized, shared_length
from jaxbss.kernels.numerics import pad_last, peak, sounding, zero_unless_finite
from jaxbss.kernels.programs import compiled
from jaxbss.options import require_channels, require_count, require_frame
from jaxbss.signal.checks import require_finite, require_rows_first
from jaxbss.signal.frames import count_frames, padded_length

# Checks of a spectrogram that a user gives.

Spectrogram = Complex[Array, "channels bins frames"]

ROUNDING = 1e-3  # by which a mask in half precision may pass its bound


def checked_spectrogram(X: Spectrogram) -> Spectrogram:
    """For traced code, where a value that is not finite gives silence."""
    _require_shape(X, takes_mono=False)
    return zero_unless_finite(X)


def at_unit_peak(X: Spectrogram) -> tuple[Spectrogram, Float[Array, ""], Float[Array, " frames"]]:
    """`zero_unless_finite`, `peak` and `sounding` in one pass: X over its peak, and those two."""
    fixed = jax.lax.stop_gradient(X)
    peaks = jnp.maximum(abs(fixed.real), abs(fixed.imag)).max((0, 1))
    is_finite = jnp.isfinite(peaks).all()
    level = peak(peaks := jnp.where(is_finite, peaks, 0))
    frames = sounding(peaks[None, None] / level)
    return small.scaled(jnp.where(is_finite, X, 0), 1 / level), level, frames


def require_spectrogram(X: Any, takes_mono: bool = False) -> None:
    """For a public function. Values can be refused only where they are concrete."""
    if isinstance(X, jax.core.Tracer):
        _require_shape(X, takes_mono)
    elif not hasattr(X, "shape"):
        raise ValueError(f"expected an array from jaxbss.stft, but got a {type(X).__name__}")
    else:
        _require_shape(X := np.asarray(X), takes_mono)
        if not np.isfinite(np.ravel(X).view(X.real.dtype)).all():  # far faster than on complex
            require_finite(X, column="frame")


def _require_shape(X: Any, takes_mono: bool) -> None:
    if not jnp.iscomplexobj(X):
        raise ValueError(
            f"expected a complex spectrogram from jaxbss.stft, but got {X.dtype}: "
            "magnitudes and waveforms lack the phases that separation needs"
        )
    if X.ndim == 2 and not takes_mono:
        require_channels(1)
    if X.ndim != 3 or 0 in X.shape:
        raise ValueError(
            f"expected (channels, bins, frames), but got {X.shape}: use jax.vmap for a batch"
        )
    require_rows_first(X.shape, "(channels, bins, frames)")
    require_channels(max(len(X), 2 * takes_mono))


def as_weights(masks: Array, like: Array) -> Float[Array, "sources #bins #frames"]:
    """In the type of `like`. Traced values cannot be refused, so one that is not finite is 0."""
    return jnp.where(jnp.isfinite(masks := masks.astype(like.dtype)), masks, 0)


def checked_masks(
    masks: Any, X: Any, name: str = "masks", count: int | None = None, most: float | None = None
) -> Float[Array, "sources #bins #frames"]:
    """Refuse masks that do not suit X, or are not `count` many, or pass `most`."""
    masks, shape = masks if hasattr(masks, "dtype") else np.asarray(masks), X.shape[1:]
    fits = masks.ndim == 3 and all(
        n in (1, m) for n, m in zip(masks.shape[1:], shape, strict=False)
    )
    if not fits or not len(masks) or count not in (None, len(masks)) or jnp.iscomplexobj(masks):
        raise ValueError(
            f"expected real {name} of (sources, bins, frames) = ({count or 'n'}, {shape[0]}, "
            f"{shape[1]}), but got {masks.dtype} {masks.shape}: give one source as mask[None], "
            "and a batch by jax.vmap"
        )
    if isinstance(masks, jax.core.Tracer):
        return masks
    lowest, highest = (values := np.asarray(masks)).min(), values.max()
    if not (lowest >= 0 and highest <= (most or np.inf) + ROUNDING and np.isfinite(highest)):
        raise ValueError(
            f"{name} must be finite and from 0 to {most or 'any size'}, but they go from "
            f"{lowest:.3g} to {highest:.3g}: put a network's output through a sigmoid"
        )
    return masks


Row = tuple[int, ...]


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
    y = as_array(x)
    if y.ndim == 0 or y.shape[-1] == 0 or jnp.iscomplexobj(y):
        raise ValueError(f"expected real samples (..., samples), but got {y.dtype} {y.shape}")
    if y.ndim > 1 and y.shape[-1] < hop_length:
        require_rows_first(y.shape[-2:])
    n_frames = count_frames(y.shape[-1], n_fft, hop_length)
    if is_on_cpu(y):  # elsewhere, padding and cropping would be programs too
        y = resized(y, shared_length(y, padded_length))
    return resized(_stft(y, n_fft, hop_length), n_frames)


@compiled("n_fft", "hop_length")
def _stft(x: Array, n_fft: int, hop_length: int) -> Array:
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
    Y = as_array(X)
    if not jnp.iscomplexobj(Y):
        raise ValueError(f"expected a complex spectrogram, not magnitudes, but got {Y.dtype}")
    if Y.ndim < 2 or Y.shape[-2] != n_fft // 2 + 1:
        raise ValueError(
            f"expected (..., {n_fft // 2 + 1} bins, frames) for n_fft={n_fft}, but got {Y.shape}"
        )
    if length is None:
        length = max(0, (Y.shape[-1] + 1) * hop_length - n_fft)
    require_count("length", length, least=0)
    if length > (reach := Y.shape[-1] * hop_length):
        raise ValueError(
            f"{Y.shape[-1]} frames at a hop of {hop_length} reach {reach} samples, but length is "
            f"{length}: give the hop_length that stft had, and the axes (..., bins, frames)"
        )
    Y = resized(Y, shared_length(Y, padded_length) if is_on_cpu(Y) else Y.shape[-1])
    made = Y.shape[-1] * hop_length if is_on_cpu(Y) else length
    return resized(synthesise(Y, n_fft, hop_length, made), length)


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
    if namespace(x, starts) is jnp:
        return jnp.fft.rfft(_windowed(cuts(x, starts, n_fft), _hann(n_fft))).swapaxes(-1, -2)
    X = np.zeros((*x.shape[:-1], n_fft // 2 + 1, len(starts)), np.result_type(x, 1j))
    # Unless it has to scale them, NumPy transforms float32 in float64, at a third of the speed.
    window = (n_fft * _hann(n_fft)).astype(x.dtype)
    every_frame = np.lib.stride_tricks.sliding_window_view(x, n_fft, -1)

    def transform(row: Row, block: slice) -> None:
        if _has_sound(frames := every_frame[row][starts[block]]):
            frames *= window
            X[row][:, block] = np.fft.rfft(frames, norm="forward").T

    _for_each_block(transform, X.shape)
    return X


@jit_unless_numpy("n_fft", "hop_length", "length")
def synthesise(
    X: Complex[Any, "*batch bins frames"], n_fft: int, hop_length: int, length: int
) -> Float[Any, "*batch samples"]:
    """`istft` without its checks. NumPy arrays stay so, and compile nothing."""
    window, phase = _hann(n_fft), np.arange(n_fft) % hop_length
    dual = window / np.bincount(phase, window**2)[phase]
    overlap_add = _added_on_host if namespace(X) is np else _added
    signal, start = overlap_add(X, dual, hop_length), n_fft - hop_length
    return pad_last(signal, -start, start + length - signal.shape[-1])


def _added(X: Complex[Array, "*batch bins frames"], window: np.ndarray, hop: int) -> Array:
    """Overlap-add is the transpose of cutting into frames."""
    n_fft, n_frames = len(window), X.shape[-1]
    frames = _windowed(jnp.fft.irfft(X.swapaxes(-1, -2), n_fft), window)
    signal = jax.ShapeDtypeStruct((*X.shape[:-2], n_frames * hop + n_fft), frames.dtype)
    cut = partial(cuts, starts=np.arange(n_frames, dtype=np.int32) * hop, length=n_fft)
    return jax.linear_transpose(cut, signal)(frames)[0]


def _added_on_host(X: Complex[np.ndarray, "*batch bins frames"], window: Any, hop: int) -> Any:
    n_hops, window = -(-len(window) // hop), window.astype(X.real.dtype)
    hops = np.zeros((*X.shape[:-2], X.shape[-1] + n_hops, hop), window.dtype)

    def add(row: Row, block: slice) -> None:
        if _has_sound(spectra := X[row][:, block].T):
            frames = np.fft.irfft(np.ascontiguousarray(spectra), len(window))
            frames *= window
            for k in range(n_hops):
                part = frames[:, k * hop : (k + 1) * hop]
                hops[row][block.start + k :][: len(part), : part.shape[1]] += part

    _for_each_block(add, X.shape)
    return hops.reshape(*X.shape[:-2], hops.shape[-2] * hop)


def _for_each_block(work: Callable[[Row, slice], None], shape: tuple[int, ...]) -> None:
    """A spectrogram's rows, each in runs of frames that fit the processor's cache.

    Long rows run side by side. The runs of one row overlap in time, so they share a thread.
    """
    step = max(BLOCK_VALUES // shape[-2], 1)
    runs = [slice(start, start + step) for start in range(0, shape[-1], step)]

    def along(row: Row) -> None:
        for run in runs:
            work(row, run)

    list((in_threads if len(runs) > 1 else map)(along, list(np.ndindex(shape[:-2]))))


def _has_sound(frames: np.ndarray) -> bool:
    """A talker's track is mostly digital silence, which needs no transform."""
    return bool(frames[:, frames.shape[1] // 2].any() or frames.any())


def _hann(n_fft: int) -> np.ndarray:
    return np.sin(np.pi * np.arange(n_fft) / n_fft) ** 2


def _windowed(frames: Any, window: np.ndarray) -> Any:
    return frames * window.astype(frames.dtype).reshape(*[1] * (frames.ndim - 1), -1)
