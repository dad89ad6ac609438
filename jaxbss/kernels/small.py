"""Small complex matrices, many at once.

The matrix axes come just before one long axis (bins or frames), so every formula vectorises
along it. LAPACK, called once per matrix, is several times slower.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxbss.kernels.arrays import as_complex, namespace
from jaxbss.kernels.backend import once, tuned
from jaxbss.kernels.numerics import abs2, total


def identity(like: Inexact[Array, "*batch m m long"]) -> Inexact[Array, "*batch m m long"]:
    xp = namespace(like)
    return xp.broadcast_to(xp.eye(like.shape[-2], dtype=like.dtype)[:, :, None], like.shape)


def adjoint(a: Inexact[Array, "*batch m n long"]) -> Inexact[Array, "*batch n m long"]:
    return a.swapaxes(-3, -2).conj()


def matmul(
    a: Inexact[Array, "*batch m k long"], b: Inexact[Array, "*batch k n long"]
) -> Inexact[Array, "*batch m n long"]:
    return total(a[..., :, k, None, :] * b[..., None, k, :, :] for k in range(a.shape[-2]))


def matvec(
    a: Inexact[Array, "*batch m k long"], v: Inexact[Array, "*batch k long"]
) -> Inexact[Array, "*batch m long"]:
    return matmul(a, v[..., None, :])[..., 0, :]


def inner(
    u: Inexact[Array, "*batch m long"], v: Inexact[Array, "*batch m long"]
) -> Inexact[Array, "*batch long"]:
    """uᴴv."""
    return total(u[..., k, :].conj() * v[..., k, :] for k in range(u.shape[-2]))


def real_inner(
    u: Complex[Array, "*batch m long"], v: Complex[Array, "*batch m long"]
) -> Float[Array, "*batch long"]:
    """The real part of uᴴv."""
    return (u.real * v.real + u.imag * v.imag).sum(-2)


def apply(
    filters: Complex[Array, "*outputs channels bins"], X: Complex[Array, "channels bins frames"]
) -> Complex[Array, "*outputs bins frames"]:
    """Filter every frame of a spectrogram."""
    outputs = (None,) * (filters.ndim - 2)
    return total(filters[..., m, :, None] * x[outputs] for m, x in enumerate(X))


def scaled(z: Complex[Array, "*a"], factor: Float[Array, "*#a"]) -> Complex[Array, "*a"]:
    """z times a real factor. Use it with a reciprocal: complex division is very slow."""
    if isinstance(z, np.ndarray) and isinstance(factor, np.ndarray):
        return z * factor  # NumPy fuses nothing, so one pass is quicker than four
    return as_complex(z.real * factor, z.imag * factor)


@jax.custom_jvp
def reciprocal(z: Complex[Array, "*a"]) -> Complex[Array, "*a"]:
    return scaled(z.conj(), 1 / abs2(z))


# The derivative of the form above holds |z|⁻⁴, which overflows long before 1/z does.
reciprocal.defjvps(lambda dz, result, z: -result * (result * dz))


def inverse(
    a: Complex[Array, "m m long"],
) -> tuple[Complex[Array, "m m long"], Float[Array, " long"]]:
    """The inverse and log |det|²."""
    return _inverse_2x2(a) if len(a) == 2 else _inverse(a)


def _inverse_2x2(a: Array) -> tuple[Array, Array]:
    determinant = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    adjugate = jnp.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]])
    return adjugate * reciprocal(determinant)[None, None], jnp.log(abs2(determinant))


def _gauss_jordan(a: Array) -> tuple[Array, Array]:
    size = len(a)
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(table: Array, k: Array) -> tuple[Array, Array]:
        best = jax.lax.argmax(jnp.where(rows >= k, abs2(table[:, k]), -1), 0, jnp.int32)
        is_best = (rows == best[None])[:, None]
        row = once(total(jnp.where(is_best, table, 0)))
        pivot = row[k]
        column = jnp.where(is_best[:, 0], table[k, k][None], table[:, k])
        row, column, swapped = once((row * once(reciprocal(pivot))[None], column, table[k]))
        table = jnp.where(is_best, swapped[None], table) - column[:, None] * row[None]
        return table.at[k].set(row), pivot

    table, pivots = jax.lax.scan(eliminate, jnp.concatenate([a, identity(a)], 1), rows[:, 0])
    return table[:, size:], jnp.log(abs2(pivots)).sum(0)


@tuned(_gauss_jordan)
def _inverse(a: Array) -> tuple[Array, Array]:
    a = jnp.moveaxis(a, -1, 0)
    return jnp.moveaxis(jnp.linalg.inv(a), 0, -1), 2 * jnp.linalg.slogdet(a)[1]
