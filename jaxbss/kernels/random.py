"""Random starts that do not depend on a recording's length or type."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.kernels.numerics import once


def uniform_rows(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "rows *rest"]:
    """U(0.1, 1). Each row has its own key, so more rows change none of the earlier ones."""

    # jax.random.uniform and split count with 64-bit integers, which accelerators only emulate.
    def keys(key: Array, count: int) -> Array:
        return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))

    each_value = jax.vmap(keys, (0, None))(keys(key, shape[0]), math.prod(shape[1:]))
    words = jax.random.key_data(each_value)
    fractions = ((words[..., 0] ^ words[..., 1]) >> 9).astype(jnp.float32) * 2.0**-23
    return once(0.1 + 0.9 * fractions).astype(dtype).reshape(shape)
