"""Work on a few rows at a time, so that large temporaries stay in the processor's cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbss.kernels.arrays import in_threads, namespace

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
