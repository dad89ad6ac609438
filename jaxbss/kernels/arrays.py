"""One-pass code is written once, for JAX's arrays and NumPy's alike.

A stage that passes over a recording once takes a hundred times longer to compile than to run, and
would compile again for every length. Given NumPy arrays, such a stage therefore runs as it stands.
Given JAX's, as under `jit`, `vmap` or `grad`, the same lines are traced.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbss.kernels.programs import compiled
from jaxbss.threads import usable_cores

T = TypeVar("T")
Progress = Callable[[float], None]  # takes the fraction done

MOST_THREADS = 4


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def jit_unless_numpy(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`compiled`, which a call with only NumPy arrays goes around."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        jitted = compiled(*static)(function)

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> T:
            on_host = namespace(*jax.tree.leaves((arguments, options))) is np
            return (function if on_host else jitted)(*arguments, **options)

        return call

    return decorate


def stop_gradient(array: T) -> T:
    return array if namespace(array) is np else jax.lax.stop_gradient(array)


def argmax(values: Any, axis: int = 0) -> Any:
    """In 32 bits, which is all that accelerators have."""
    if namespace(values) is np:
        return values.argmax(axis).astype(np.int32)
    return jax.lax.argmax(values, axis, jnp.int32)


def softmax(scores: Any) -> Any:
    """Over the last axis."""
    odds = namespace(scores).exp(scores - scores.max(-1, keepdims=True))
    return odds / odds.sum(-1, keepdims=True)


def integer_power(x: T, exponent: int) -> T:
    """By squaring, which is far faster than NumPy's power."""
    half: Any = x if exponent < 4 else integer_power(x, exponent // 2)
    return x if exponent == 1 else half * half * x if exponent % 2 else half * half


def with_rows(array: Any, rows: Any, values: Any) -> Any:
    """A copy in which these rows are replaced."""
    if namespace(array, rows, values) is jnp:
        return jnp.asarray(array).at[rows].set(values)
    array = array.copy()
    array[rows] = values
    return array


def as_complex(real: Any, imag: Any) -> Any:
    if namespace(real, imag) is jnp:
        return jax.lax.complex(real, imag)
    z = np.empty(real.shape, np.result_type(real, 1j))
    z.real, z.imag = real, imag
    return z


def cuts(x: Any, starts: Sequence[int] | Any, length: int) -> Any:
    """The stretches of the last axis that begin at `starts`: (..., starts, length)."""
    if namespace(x, starts) is np:
        return np.lib.stride_tricks.sliding_window_view(x, length, -1)[..., starts, :]
    return jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(x, at, length, -1), 0, -2)(starts)


def map_rows(function: Callable[..., T], *arrays: Any, progress: Progress | None = None) -> T:
    """`function` of one row after another, stacked: a traced loop, or threads over NumPy's rows."""
    if namespace(*arrays) is jnp:
        return jax.lax.map(lambda rows: function(*rows), arrays)
    # The first goes alone, so that what it compiles is compiled once.
    rows = [function(*(array[0] for array in arrays))]
    for row in _threaded(function, *(array[1:] for array in arrays)):
        rows.append(row)
        if progress is not None:
            progress(len(rows) / len(arrays[0]))
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)


def in_threads(function: Callable[..., T], *items: Any) -> list[T]:
    """`map`, side by side if the items are NumPy's. Tracing must stay in its own thread."""
    on_host = namespace(*jax.tree.leaves(items)) is np
    return list(_threaded(function, *items) if on_host else map(function, *items))


def pipelined(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """A lazy `map`. The caller's thread makes the next item while others work on the last few."""
    with _pool(function) as (pool, call):
        pending: deque[Future[T]] = deque()
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) >= _count_threads():
                yield pending.popleft().result()
        yield from (one.result() for one in pending)


def _threaded(function: Callable[..., T], *items: Sequence[Any]) -> Iterator[T]:
    if min(len(items[0]), _count_threads()) < 2:
        yield from map(function, *items)
        return
    with _pool(function) as (pool, call):
        yield from pool.map(call, *items)


def _count_threads() -> int:
    return min(usable_cores(), MOST_THREADS)


@contextmanager
def _pool(function: Callable[..., T]) -> Iterator[tuple[ThreadPoolExecutor, Callable[..., T]]]:
    # These settings may belong to the caller's thread alone.
    config: Any = jax.config
    x64, device = config.jax_enable_x64, config.jax_default_device

    def call(*arguments: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    with ThreadPoolExecutor(_count_threads()) as pool:
        yield pool, call


BLOCK_VALUES = 2**16
VECTOR = 32  # values that XLA takes at once along a row. It takes any remainder one by one


def in_blocks(
    function: Callable[..., Any], values_per_row: int, *arrays: Any, least: int = 1, lanes: int = 1
) -> Any:
    """`function` of arrays whose rows it treats independently, and needs this many values for.

    A block has about `least` rows or more. NumPy's blocks run in threads. JAX's run in so many
    loops as there are `lanes`: XLA gives each a core, but compiles each too.
    """
    n_rows = len(jax.tree.leaves(arrays)[0])
    n_blocks = -(-n_rows // max(BLOCK_VALUES // values_per_row, least))
    if n_blocks == 1:
        return function(*arrays)
    if namespace(*jax.tree.leaves(arrays)) is np:
        return np.concatenate(in_threads(function, *(np.array_split(a, n_blocks) for a in arrays)))
    size = -(-n_rows // n_blocks)

    @jax.checkpoint
    def block(start: Array) -> Array:
        def cut(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)

        return function(*jax.tree.map(cut, arrays))

    # The last block overlaps the one before it, so all have one shape and nothing is padded.
    starts = np.arange(0, n_rows, size, dtype=np.int32)
    shares = np.array_split(np.minimum(starts, n_rows - size), min(lanes, len(starts)))
    blocks = jnp.concatenate([jax.lax.map(block, share) for share in shares])
    return jnp.concatenate([jax.lax.collapse(blocks[:-1], 0, 2), blocks[-1, starts[-1] - n_rows :]])
