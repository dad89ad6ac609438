"""Hermitian matrices packed as real ones: the real part plus the imaginary part.

One is symmetric and the other antisymmetric, so nothing is lost. The packing is linear, holds
m² real numbers, and turns tr(AB) into a plain dot product.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbss.kernels.arrays import as_complex, namespace
from jaxbss.kernels.backend import once
from jaxbss.kernels.numerics import einsum, epsilon, total
from jaxbss.kernels.small import identity

Packed = Float[Any, "*batch m m long"]
Matrices = Complex[Any, "*batch m m long"]


def pack(a: Matrices) -> Packed:
    return a.real + a.imag


def unpack(a: Packed) -> Matrices:
    transposed = a.swapaxes(-3, -2)
    return as_complex((a + transposed) / 2, (a - transposed) / 2)


def outer(real: Float[Any, "*batch m long"], imag: Float[Any, "*batch m long"]) -> Packed:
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
    if namespace(a) is np:
        matrices = np.moveaxis(unpack(a.astype(float)), -1, -3)
        inverses, log_det = pack(np.linalg.inv(matrices)), np.linalg.slogdet(matrices)[1]
        return np.moveaxis(inverses, -3, -1).astype(a.dtype), log_det.astype(a.dtype)
    return _inverse_2x2(a) if a.shape[-2] == 2 else _inverse_by_sweep(a)


def cholesky(a: Packed) -> tuple[Matrices, Matrices]:
    """The lower triangular L of A = LLᴴ, and L⁻ᴴ. Unlike LAPACK's, it survives a lost pivot."""
    _, pivots, vectors = _sweep(a)
    # Each update's vector is a column of L below the pivot, and of −L⁻ᴴ from there upwards.
    columns, roots = jnp.moveaxis(vectors, 0, -2), jnp.moveaxis(jnp.sqrt(pivots), 0, -2)
    below = jnp.broadcast_to(jnp.tri(a.shape[-2], k=-1, dtype=bool)[..., None], a.shape)
    diagonal = identity(a) * roots[..., None, :, :]
    return jnp.where(below, columns, diagonal), jnp.where(below, 0, -columns)


def regress(a: Packed, n_present: int) -> tuple[Matrices, Packed]:
    """The best prediction of z's last entries from the others, and the covariance that it leaves.

    `a` is a positive definite Σ zzᴴ. The prediction is (*batch, present, past, long).
    """
    n_past = a.shape[-2] - n_present
    table, past, present = _swept(a, n_past), slice(n_past), slice(n_past, None)
    below, above = table[..., present, past, :], table[..., past, present, :].swapaxes(-3, -2)
    return as_complex((below + above) / 2, (below - above) / 2), table[..., present, present, :]


def adjugate_2x2(a: Packed) -> Packed:
    return jnp.where(identity(a) > 0, a[..., ::-1, ::-1, :], -a)


def _inverse_2x2(a: Array) -> tuple[Array, Array]:
    # At unit trace the determinant can neither overflow nor underflow.
    scale = 1 / trace(a)
    b = a * scale[..., None, None, :]
    diagonal = b[..., 0, 0, :] * b[..., 1, 1, :]
    determinant = diagonal - (b[..., 0, 1, :] ** 2 + b[..., 1, 0, :] ** 2) / 2
    determinant = jnp.maximum(determinant, epsilon(a) * diagonal)
    log_det = jnp.log(determinant) - 2 * jnp.log(scale)
    return adjugate_2x2(b) * (scale / determinant)[..., None, None, :], log_det


def _inverse_by_sweep(a: Array) -> tuple[Array, Array]:
    table, pivots, _ = _sweep(a)
    return -table, jnp.log(pivots).sum(0)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _swept(a: Array, count: int) -> Array:
    return _sweep(a, count)[0]


@_swept.defjvp
def _swept_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """It is Gᴴ dA G, which needs none of the tables on the way."""
    table = _swept(*primals, count)
    is_swept = jnp.broadcast_to((np.arange(table.shape[-2]) < count)[:, None, None], table.shape)
    g = jnp.where(is_swept, -unpack(table), identity(unpack(table)))
    return table, pack(einsum("...jif,...jkf,...klf->...ilf", g.conj(), unpack(*tangents), g))


def _sweep(a: Array, count: int | None = None) -> tuple[Array, Array, Array]:
    """Gauss-Jordan elimination by Hermitian rank-1 updates: −A⁻¹, the pivots and the vectors.

    With `count`, it stops after so many pivots (Goodnight, "A tutorial on the SWEEP operator",
    The American Statistician, 1979).
    """
    index = jnp.arange(a.shape[-2], dtype=jnp.int32)

    def sweep(table: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        column, row = table[..., :, k, :], table[..., k, :, :]
        pivot = jnp.maximum(row[..., k, :], epsilon(a) * a[..., k, k, :])
        # With −1 at the pivot, one rank-1 update also fills its row and column.
        at_k = jnp.broadcast_to((index == k)[:, None], row.shape)
        real, imag = jnp.where(at_k, -1, (column + row) / 2), (column - row) / 2
        kept = jnp.where(at_k[..., :, None, :] | at_k[..., None, :, :], 0, table)
        scale = jax.lax.rsqrt(pivot)[..., None, :]
        vector = once((real * scale, imag * scale))
        return kept - outer(*vector), (pivot, jax.lax.complex(*vector))

    table, steps = jax.lax.scan(sweep, a, index[:count])
    return table, steps[0], steps[1]
