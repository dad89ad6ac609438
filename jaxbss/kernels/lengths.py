"""Arrays of any length reach programs of a few lengths, by zeros that change no result.

Outside a program, even a slice of a JAX array is compiled for each shape. So on a CPU, NumPy pads
and crops.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbss.kernels.programs import compiled, is_traced

ALIGNMENT = 64  # bytes. XLA copies a buffer that is not aligned so
ROUND_FRAMES = 8  # rows of such a length vectorise without a remainder

_first_lengths: dict[tuple[int, ...], int] = {}  # by the sizes of the other axes


def as_array(x: Any) -> Any:
    """As `jnp.asarray`, but what is not JAX's becomes NumPy's."""
    if isinstance(x, jax.Array) or is_traced(x):
        return jnp.asarray(x)
    x = np.asarray(x)
    return x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)


def is_on_cpu(*arrays: Any) -> bool:
    """Whether NumPy can do the work, and takes none from an accelerator or a mesh by it."""
    if is_traced(arrays):
        return False
    devices = {device for x in arrays if isinstance(x, jax.Array) for device in x.devices()}
    return [device.platform for device in devices or jax.local_devices()[:1]] == ["cpu"]


def round_frames(n_frames: int) -> int:
    """One of eight counts an octave. Coarser ones would slow a method that iterates."""
    step = max(1 << max(n_frames.bit_length() - 4, 0), ROUND_FRAMES)
    return -(-n_frames // step) * step


def shared_length(x: Any, rounding: Callable[[int], int] = round_frames) -> int:
    """The length to pad to. The first that comes is kept, so work of one length copies nothing."""
    length = x.shape[-1]
    return length if _first_lengths.setdefault(x.shape[:-1], length) == length else rounding(length)


def with_shared_frames(X: Any, *masks: Any) -> tuple[Any, ...]:
    """X, and each mask that has its frames, at `shared_length`; but all as they are if traced."""
    if is_traced((X, masks)) or (n_frames := shared_length(X)) == X.shape[-1]:
        return X, *masks
    return tuple(
        resized(x, n_frames) if np.shape(x)[-1:] == X.shape[-1:] else x for x in (X, *masks)
    )


def resized(x: Any, length: int, fill: float = 0) -> Array:
    """With the last axis padded or cropped to `length`."""
    if isinstance(x, jax.Array) and x.shape[-1] == length:
        return x
    if isinstance(x, jax.Array) and not is_on_cpu(x):
        return _resized(x, length, fill)
    shape, dtype = (*x.shape[:-1], length), np.dtype(jax.dtypes.canonicalize_dtype(x.dtype))
    memory = np.empty((size := math.prod(shape) * dtype.itemsize) + ALIGNMENT, np.uint8)
    result = memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)
    result[..., : x.shape[-1]], result[..., x.shape[-1] :] = np.asarray(x)[..., :length], fill
    return jax.device_put(result, x.sharding if getattr(x, "committed", False) else None)


@compiled("length", "fill")
def _resized(x: Array, length: int, fill: float) -> Array:
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1], 0)]
    return jax.lax.pad(x, jnp.asarray(fill, x.dtype), widths)
