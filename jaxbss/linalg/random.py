"""Random starts that do not depend on a recording's length or type."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss.linalg.numerics import once


def uniform_rows(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "rows *rest"]:
    """U(0.1, 1). Each row has its own key, so more rows change none of the earlier ones."""

    def row(index: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, index), shape[1:], jnp.float32, 0.1, 1)

    return once(jax.vmap(row)(jnp.arange(shape[0], dtype=jnp.uint32))).astype(dtype)
