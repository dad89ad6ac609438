"""Hermitian matrices packed as real ones: the real part plus the imaginary part.

One is symmetric and the other antisymmetric, so nothing is lost. The packing is linear, holds
m² real numbers, and turns tr(AB) into a plain dot product.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.linalg.numerics import epsilon, once, total
from jaxbss.linalg.small import identity

Packed = Float[Array, "*batch m m long"]


def pack(a: Complex[Array, "*batch m m long"]) -> Packed:
    return a.real + a.imag


def unpack(a: Packed) -> Complex[Array, "*batch m m long"]:
    transposed = a.swapaxes(-3, -2)
    return jax.lax.complex((a + transposed) / 2, (a - transposed) / 2)


def outer(real: Float[Array, "*batch m long"], imag: Float[Array, "*batch m long"]) -> Packed:
    """vvᴴ, for v = real + i imag."""
    plus, minus = (real + imag)[..., :, None, :], (real - imag)[..., :, None, :]
    return plus * real[..., None, :, :] - minus * imag[..., None, :, :]


def matvec(
    a: Packed, real: Float[Array, "*batch m long"], imag: Float[Array, "*batch m long"]
) -> tuple[Float[Array, "*batch m long"], Float[Array, "*batch m long"]]:
    """The real and imaginary parts of Av, for v = real + i imag."""
    plus, minus = (real + imag) / 2, (real - imag) / 2
    terms = [
        (a[..., :, k, :], a[..., k, :, :], plus[..., k, None, :], minus[..., k, None, :])
        for k in range(a.shape[-2])
    ]
    return (
        total(column * m + row * p for column, row, p, m in terms),
        total(column * p - row * m for column, row, p, m in terms),
    )


def trace(a: Packed) -> Float[Array, "*batch long"]:
    return total(a[..., k, k, :] for k in range(a.shape[-2]))


def loaded(a: Packed, share: float, floor: float = 0.0) -> Packed:
    """A with `share` of its trace, and `floor`, added to its diagonal."""
    return a + identity(a) * (share * trace(a) + floor)[..., None, None, :]


def inverse(a: Packed) -> tuple[Packed, Float[Array, "*batch long"]]:
    """The inverse and the log-determinant of positive definite matrices."""
    return _inverse_2x2(a) if a.shape[-2] == 2 else _sweep(a)


def _inverse_2x2(a: Array) -> tuple[Array, Array]:
    # At unit trace the determinant can neither overflow nor underflow.
    scale = 1 / trace(a)
    b = a * scale[..., None, None, :]
    diagonal = b[..., 0, 0, :] * b[..., 1, 1, :]
    determinant = diagonal - (b[..., 0, 1, :] ** 2 + b[..., 1, 0, :] ** 2) / 2
    determinant = jnp.maximum(determinant, epsilon(a) * diagonal)
    adjugate = jnp.where(identity(a) > 0, b[..., ::-1, ::-1, :], -b)
    log_det = jnp.log(determinant) - 2 * jnp.log(scale)
    return adjugate * (scale / determinant)[..., None, None, :], log_det


def _sweep(a: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in the form that keeps every step Hermitian; it ends at −A⁻¹."""
    index = jnp.arange(a.shape[-2], dtype=jnp.int32)

    def sweep(table: Array, k: Array) -> tuple[Array, Array]:
        column, row = table[..., :, k, :], table[..., k, :, :]
        pivot = jnp.maximum(row[..., k, :], epsilon(a) * a[..., k, k, :])
        # With −1 at the pivot, one rank-1 update also fills its row and column.
        at_k = jnp.broadcast_to((index == k)[:, None], row.shape)
        real, imag = jnp.where(at_k, -1, (column + row) / 2), (column - row) / 2
        kept = jnp.where(at_k[..., :, None, :] | at_k[..., None, :, :], 0, table)
        scale = jax.lax.rsqrt(pivot)[..., None, :]
        return kept - outer(*once((real * scale, imag * scale))), pivot

    table, pivots = jax.lax.scan(sweep, a, index)
    return -table, jnp.log(pivots).sum(0)
