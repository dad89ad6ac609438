"""The short-time Fourier transform, its exact inverse, and spectrograms made safe to trace."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Int

from jaxbss.kernels import small
from jaxbss.kernels.arrays import BLOCK_VALUES, cuts, in_threads, jit_unless_numpy, namespace
from jaxbss.kernels.lengths import as_array, is_on_cpu, resized, shared_length
from jaxbss.kernels.numerics import epsilon, pad_last, peak, sounding, zero_unless_finite
from jaxbss.kernels.programs import compiled, is_traced
from jaxbss.limits import MAX_FRAME, MIN_FRAME
from jaxbss.options import require_count
from jaxbss.signal.checks import require_rows_first, require_spectrogram_shape
from jaxbss.signal.frames import count_frames, padded_length
from jaxbss.signal.spectra import short_time_spectra

# In epsilons of the best covered sample. At this cover, the inverse is good to 3e-5 in float32.
LEAST_COVER = 100

Spectrogram = Complex[Array, "channels bins frames"]
Taper = Float[Any, " n_fft"]  # a window's samples
Row = tuple[int, ...]


def stft(
    x: Float[ArrayLike, "*batch samples"],
    n_fft: int = 4096,
    hop_length: int | None = None,
    *,
    window: str | tuple | Float[ArrayLike, " n_fft"] = "hann",
) -> Complex[Array, "*batch bins frames"]:
    """The spectrogram, with every frame that touches the signal.

    Args:
        x: real samples, (..., samples). Integers are taken as float32, unscaled.
        n_fft: the frame's length in samples; there are `n_fft // 2 + 1` bins.
        hop_length: at most the frame; a quarter of it by default.
        window: a name or tuple for `scipy.signal.get_window`, which gives the periodic form; or
            `n_fft` real samples. These may be traced, and so learned.

    Returns:
        Complex, (..., bins, frames). Zeros appended to `x` only append frames of zeros.

    Example:
        >>> jaxbss.stft(np.zeros((2, 128_000)), n_fft=1024, hop_length=512).shape
        (2, 513, 251)
        >>> jaxbss.stft(np.zeros(8000), n_fft=512, window=("kaiser", 8.0)).shape
        (257, 66)
    """
    hop_length, taper = _checked_hop(n_fft, hop_length), _checked_window(window, n_fft)
    y = as_array(x)
    if y.ndim == 0 or y.shape[-1] == 0 or jnp.iscomplexobj(y):
        raise ValueError(f"expected real samples (..., samples), but got {y.dtype} {y.shape}")
    if y.ndim > 1 and y.shape[-1] < hop_length:
        require_rows_first(y.shape[-2:])
    n_frames = count_frames(y.shape[-1], n_fft, hop_length)
    if is_on_cpu(y, taper):  # elsewhere, padding and cropping would be programs too
        y = resized(y, shared_length(y, padded_length))
    taper = taper.astype(np.float64 if y.dtype == np.float64 else np.float32)
    return resized(_stft(y, taper, hop_length), n_frames)


@compiled("hop_length")
def _stft(x: Array, window: Taper, hop_length: int) -> Array:
    return analyse(x.astype(window.dtype), len(window), hop_length, window)


def istft(
    X: Complex[ArrayLike, "*batch bins frames"],
    n_fft: int = 4096,
    hop_length: int | None = None,
    length: int | None = None,
    *,
    window: str | tuple | Float[ArrayLike, " n_fft"] = "hann",
) -> Float[Array, "*batch samples"]:
    """Invert `stft`, exactly and with no delay.

    Of a spectrogram that was changed, it gives the signal whose own is nearest: Griffin and Lim,
    "Signal estimation from modified short-time Fourier transform", IEEE TASSP, 1984.

    Args:
        X: complex, (..., bins, frames).
        n_fft: as given to `stft`.
        hop_length: as given to `stft`.
        length: the number of samples; by default, all that the frames determine.
        window: as given to `stft`.

    Raises:
        ValueError: if the window, at this hop, is zero or next to it on some samples, so that
            there is no inverse. A traced window cannot be refused, and gives 0 for those samples.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> y = jaxbss.istft(jaxbss.stft(x, 1024, 512), 1024, 512, length=x.shape[-1])
        >>> np.allclose(x, y, atol=1e-6)
        True
    """
    hop_length, taper = _checked_hop(n_fft, hop_length), _checked_window(window, n_fft)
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
    dual, is_covered = _dual(taper, hop_length, LEAST_COVER * epsilon(Y))
    if not is_traced(taper) and not is_covered.all():
        raise ValueError(
            f"at a hop of {hop_length}, this window is zero or next to it on {(~is_covered).sum()} "
            f"of every {hop_length} samples, so there is no inverse: use a shorter hop_length or "
            "a wider window"
        )
    on_cpu, dual = is_on_cpu(Y, dual), dual.astype(jnp.finfo(Y.dtype).dtype)
    Y = resized(Y, shared_length(Y, padded_length) if on_cpu else Y.shape[-1])
    made = Y.shape[-1] * hop_length if on_cpu else length
    return resized(synthesise(Y, n_fft, hop_length, made, dual), length)


def _checked_hop(n_fft: int, hop_length: int | None) -> int:
    require_count("n_fft", n_fft, least=MIN_FRAME, most=MAX_FRAME)
    hop_length = n_fft // 4 if hop_length is None else hop_length
    require_count("hop_length", hop_length, most=n_fft)
    return hop_length


def _checked_window(window: Any, n_fft: int) -> Taper:
    if isinstance(window, str) and window == "hann":
        return _hann(n_fft)
    if isinstance(window, str | tuple):
        from scipy.signal import get_window  # late, since it is slow to import

        try:
            window = get_window(window, n_fft)
        except (ValueError, TypeError) as error:
            raise ValueError(f"scipy.signal.get_window refuses {window!r}: {error}") from None
    xp: Any = jnp if is_traced(window) else np
    taper = xp.asarray(window)
    if taper.shape != (n_fft,) or not np.can_cast(taper.dtype, float):
        raise ValueError(
            f"window must be a name, a tuple or n_fft={n_fft} real samples, "
            f"but got {taper.dtype} {taper.shape}"
        )
    if xp is np and not np.isfinite(taper).all():
        raise ValueError(f"window must be finite, but sample {np.isfinite(taper).argmin()} is not")
    return taper.astype(float if xp is np else jnp.result_type(np.float32, taper))


@lru_cache(maxsize=16)
def _hann(n_fft: int) -> Taper:
    return np.sin(np.pi * np.arange(n_fft) / n_fft) ** 2


def _dual(window: Taper, hop: int, least: float = 0) -> tuple[Taper, Any]:
    """The synthesis window, w(n) / Σₖ w(n + k hop)², and whether each sample of a hop has one."""
    xp, squares = namespace(window), pad_last(window**2, 0, -len(window) % hop).reshape(-1, hop)
    cover = squares.sum(0)
    is_covered = cover > least * cover.max()
    divisors = xp.tile(xp.where(is_covered, cover, np.inf), len(squares))
    return window / divisors[: len(window)], is_covered


@jit_unless_numpy("n_fft", "hop_length")
def analyse(
    x: Float[Any, "*batch samples"], n_fft: int, hop_length: int, window: Taper | None = None
) -> Complex[Any, "*batch bins frames"]:
    """`stft` without its checks. NumPy arrays stay so, and compile nothing."""
    n_frames = count_frames(x.shape[-1], n_fft, hop_length)
    padded = pad_last(x, n_fft - hop_length, n_frames * hop_length - x.shape[-1])
    return spectra_at(padded, np.arange(n_frames, dtype=np.int32) * hop_length, n_fft, window)


def spectra_at(
    x: Float[Any, "*batch samples"],
    starts: Int[Any, " frames"],
    n_fft: int,
    window: Taper | None = None,
) -> Complex[Any, "*batch bins frames"]:
    """The spectra of the frames that begin at `starts`, under a Hann window by default."""
    window = _hann(n_fft) if window is None else window
    if namespace(x, starts) is jnp:
        return jnp.fft.rfft(_windowed(cuts(x, starts, n_fft), window)).swapaxes(-1, -2)
    X = np.zeros((*x.shape[:-1], n_fft // 2 + 1, len(starts)), np.result_type(x, 1j))
    unscaled = (n_fft * window).astype(x.dtype)
    every_frame = np.lib.stride_tricks.sliding_window_view(x, n_fft, -1)

    def transform(row: Row, block: slice) -> None:
        if _has_sound(frames := every_frame[row][starts[block]]):
            X[row][:, block] = short_time_spectra(frames, unscaled).T

    _for_each_block(transform, X.shape)
    return X


@jit_unless_numpy("n_fft", "hop_length", "length")
def synthesise(
    X: Complex[Any, "*batch bins frames"],
    n_fft: int,
    hop_length: int,
    length: int,
    dual: Taper | None = None,
) -> Float[Any, "*batch samples"]:
    """`istft` without its checks. NumPy arrays stay so, and compile nothing."""
    dual = _dual(_hann(n_fft), hop_length)[0] if dual is None else dual
    overlap_add = _added_on_host if namespace(X) is np else _added
    signal, start = overlap_add(X, dual, hop_length), n_fft - hop_length
    return pad_last(signal, -start, start + length - signal.shape[-1])


def _added(X: Complex[Array, "*batch bins frames"], window: Taper, hop: int) -> Array:
    """Overlap-add is the transpose of cutting into frames."""
    n_fft, n_frames = len(window), X.shape[-1]
    frames = _windowed(jnp.fft.irfft(X.swapaxes(-1, -2), n_fft), window)
    signal = jax.ShapeDtypeStruct((*X.shape[:-2], n_frames * hop + n_fft), frames.dtype)
    cut = partial(cuts, starts=np.arange(n_frames, dtype=np.int32) * hop, length=n_fft)
    return jax.linear_transpose(cut, signal)(frames)[0]


def _added_on_host(X: Complex[np.ndarray, "*batch bins frames"], window: Taper, hop: int) -> Any:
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


def _windowed(frames: Any, window: Taper) -> Any:
    return frames * window.astype(frames.dtype).reshape(*[1] * (frames.ndim - 1), -1)


def checked_spectrogram(X: Spectrogram) -> Spectrogram:
    """For traced code, where a value that is not finite gives silence."""
    require_spectrogram_shape(X)
    return zero_unless_finite(X)


def at_unit_peak(X: Spectrogram) -> tuple[Spectrogram, Float[Array, ""], Float[Array, " frames"]]:
    """`zero_unless_finite`, `peak` and `sounding` in one pass: X over its peak, and those two."""
    fixed = jax.lax.stop_gradient(X)
    peaks = jnp.maximum(abs(fixed.real), abs(fixed.imag)).max((0, 1))
    is_finite = jnp.isfinite(peaks).all()
    level = peak(peaks := jnp.where(is_finite, peaks, 0))
    frames = sounding(peaks[None, None] / level)
    return small.scaled(jnp.where(is_finite, X, 0), 1 / level), level, frames


def as_weights(masks: Array, like: Array) -> Float[Array, "sources #bins #frames"]:
    """In the type of `like`. Traced values cannot be refused, so one that is not finite is 0."""
    return jnp.where(jnp.isfinite(masks := masks.astype(like.dtype)), masks, 0)
