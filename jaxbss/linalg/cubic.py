"""The root that the minimum-volume step needs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Coefficient = Float[Array, "*shape"]


@jax.custom_jvp
def positive_root(a: Coefficient, b: Coefficient, c: Coefficient) -> Coefficient:
    """The largest root of ar³ + br² − c, for a ≥ 0 and c ≥ 0, with b > 0 wherever a = 0.

    Newton's method falls to it monotonically from a start that is at most twice too large.
    Cardano's formula would cancel badly for small a.
    """
    cube_root = jnp.exp((jnp.log(c) - jnp.log(a)) / 3)
    root = jnp.where(b > 0, jnp.minimum(jnp.sqrt(c / b), cube_root), cube_root - b / a)
    for _ in range(8 if root.dtype == jnp.float64 else 6):
        root -= ((a * root + b) * root - c / root) / (3 * a * root + 2 * b)
    return jnp.where((c == 0) & (b >= 0), 0, root)


@positive_root.defjvp
def _implicit_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, c), (da, db, dc) = primals, tangents
    root = positive_root(a, b, c)
    slope = (3 * a * root + 2 * b) * root
    return root, (dc - (da * root + db) * root**2) * (1 / jnp.where(slope > 0, slope, jnp.inf))
