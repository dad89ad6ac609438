"""Hermitian matrices, packed as real ones: their inverses, factors, eigenvectors and roots.

A packed matrix is the real part plus the imaginary part. One is symmetric and the other
antisymmetric, so nothing is lost. The packing is linear, holds m² real numbers, and turns
tr(AB) into a plain dot product.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbss.kernels.arrays import as_complex, namespace
from jaxbss.kernels.backend import once, tuned
from jaxbss.kernels.numerics import abs2, einsum, epsilon, tiny, total
from jaxbss.kernels.small import adjoint, identity, matmul, scaled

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


Parts = tuple[Float[Array, "*batch m m long"], Float[Array, "*batch m m long"]]  # real, imaginary


def congruence(outside: Matrices, inside: Packed) -> Packed:
    """BABᴴ, for B outside and A inside."""
    return pack(matmul(matmul(outside, unpack(inside)), adjoint(outside)))


@jax.custom_jvp
def eigh(a: Packed) -> tuple[Float[Array, "*batch m long"], Matrices]:
    """Eigenvalues of semidefinite matrices, largest first, and eigenvectors as columns."""
    return _eigh_2x2(a) if a.shape[-2] == 2 else _eigh(a)


def _eigh_2x2(a: Array) -> tuple[Array, Array]:
    size = trace(a) + tiny(a)
    b = unpack(a / size[..., None, None, :])
    half_gap, corner = (b[..., 0, 0, :] - b[..., 1, 1, :]).real / 2, b[..., 0, 1, :]
    radius = jnp.sqrt(half_gap**2 + abs2(corner))
    # Of the eigenvector's two forms, take the one that does not cancel.
    major = radius + abs(half_gap) + tiny(a)
    top = jnp.where(half_gap >= 0, major, corner)
    bottom = jnp.where(half_gap >= 0, corner.conj(), major)
    vectors = jnp.stack(
        [jnp.stack([top, -bottom.conj()], -2), jnp.stack([bottom, top.conj()], -2)], -3
    )
    values = trace(a)[..., None, :] / 2 + jnp.stack([radius * size, -radius * size], -2)
    return values, scaled(vectors, jax.lax.rsqrt(major**2 + abs2(corner))[..., None, None, :])


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # Stored, or a fused multiply-add would leave each value a gap of rounding from itself.
    values, vectors = once(eigh(*primals))
    change = congruence(adjoint(vectors), *tangents)
    size = values[..., :1, None, :] + tiny(values)
    gaps = (values[..., None, :, :] - values[..., :, None, :]) / size
    # Eigenvectors whose values differ by mere rounding are held still.
    turn = scaled(unpack(change), gaps / (gaps**2 + epsilon(values)) / size)
    stretch = jnp.stack([change[..., k, k, :] for k in range(values.shape[-2])], -2)
    return (values, vectors), (stretch, matmul(vectors, turn))


def _roots(a: Array) -> tuple[Array, Array, Array]:
    values, vectors = eigh(a)
    roots = jnp.sqrt(jnp.maximum(values, epsilon(a) ** 2 * abs(values[..., :1, :]) + tiny(a) ** 2))
    return pack(matmul(scaled(vectors, roots[..., None, :, :]), adjoint(vectors))), roots, vectors


@jax.custom_jvp
def sqrtm(a: Packed) -> Packed:
    """The positive root S of SS = A."""
    return _roots(a)[0]


@sqrtm.defjvp
def _sqrtm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Implicit: S dS + dS S = dA, which is diagonal in the eigenbasis.
    root, roots, vectors = _roots(*primals)
    change = congruence(adjoint(vectors), *tangents)
    return root, congruence(vectors, change / (roots[..., None, :, :] + roots[..., :, None, :]))


def geometric_mean(b: Packed, g: Packed, a: Packed) -> Packed:
    """B⁻¹ ♯ (GAG): the positive solution X of XBX = GAG."""
    factor, inverse_adjoint = cholesky(b)
    # GAG is never formed: where G is nearly singular, B would magnify its rounding past its value.
    inner = congruence(once(matmul(adjoint(factor), unpack(g))), a)
    return congruence(inverse_adjoint, sqrtm(inner))


def _jacobi(a: Packed) -> tuple[Float[Array, "*batch m long"], Complex[Array, "*batch m m long"]]:
    """By Jacobi's rotations along the long axis.

    JAX's call to LAPACK waits on the threads that run it, and so hangs if two programs run at once.
    """
    size, scale = a.shape[-2], (trace(a) + tiny(a) ** 2)[..., None, :]
    even = size + size % 2
    widths = [(0, 0)] * (a.ndim - 3) + [(0, even - size)] * 2 + [(0, 0)]
    a = jnp.pad(a / scale[..., None, :], widths)
    # A row that only makes the size even gets the least eigenvalue, and is dropped at the end.
    a -= identity(a) - jnp.pad(identity(a[..., :size, :size, :]), widths)
    parts = (a + a.swapaxes(-3, -2)) / 2, (a - a.swapaxes(-3, -2)) / 2
    n_sweeps = 2 + even.bit_length() + even // 10 + 2 * (epsilon(a) < 1e-10)
    start = parts, (identity(a), jnp.zeros_like(a))
    (parts, vectors), _ = jax.lax.scan(_round, start, length=n_sweeps * (even - 1))

    values = _diagonal(parts[0])
    own, other = values[..., :, None, :], values[..., None, :, :]
    index = jax.lax.broadcasted_iota(jnp.int32, a.shape, a.ndim - 2)
    ahead = (other > own) | ((other == own) & (index < index.swapaxes(-3, -2)))
    place = once(ahead.sum(-2, keepdims=True, dtype=jnp.int32) == index)[..., :size, :]

    def ordered(rows: Array) -> Array:
        return total(rows[..., :, k, None, :] * place[..., None, k, :, :] for k in range(even))

    real, imag = (ordered(part[..., :size, :, :]) for part in vectors)
    return ordered(values[..., None, :, :])[..., 0, :, :] * scale, jax.lax.complex(real, imag)


def _round(state: tuple[Parts, Parts], _: None) -> tuple[tuple[Parts, Parts], None]:
    """Clear the entries that join row k of the upper half with row k of the lower."""
    (real, imag), vectors = state
    half, diagonal = real.shape[-2] // 2, _diagonal(real)
    x, y = (_diagonal(part[..., :half, half:, :]) for part in (real, imag))
    gap = (diagonal[..., half:, :] - diagonal[..., :half, :]) / 2
    slope = jnp.where(gap < 0, -1, 1) / (abs(gap) + jnp.sqrt(gap**2 + x**2 + y**2) + tiny(x))
    cosine = jax.lax.rsqrt(1 + (x * slope) ** 2 + (y * slope) ** 2)
    turn = once(tuple((cosine * part)[..., None, :, :] for part in (1, x * slope, y * slope)))
    real, imag = once(_rotated((real, imag), *turn))
    adjoint = real.swapaxes(-3, -2), -imag.swapaxes(-3, -2)
    return (_rotated(adjoint, *turn), _rotated(vectors, *turn)), None


def _rotated(parts: Parts, cosine: Array, x: Array, y: Array) -> Parts:
    """Columns turned in pairs by the sine x + iy, and moved on to their next partners."""
    (p, q), (r, s) = (jnp.split(part, 2, -2) for part in parts)
    real = cosine * p - x * q - y * s, cosine * q + x * p - y * r
    imag = cosine * r - x * s + y * q, cosine * s + x * r + y * p
    return _next_partners(*real), _next_partners(*imag)


def _next_partners(left: Array, right: Array) -> Array:
    """As in a round-robin tournament: one stays, and the others move round a circle."""
    seats = left[..., :1, :], right[..., :1, :], left[..., 1:-1, :], right[..., 1:, :]
    return jnp.concatenate([*seats, left[..., -1:, :]], -2)


def _diagonal(a: Array) -> Float[Array, "*batch m long"]:
    return jnp.stack([a[..., k, k, :] for k in range(a.shape[-2])], -2)


@tuned(_jacobi)
def _eigh(a: Packed) -> tuple[Float[Array, "*batch m long"], Matrices]:
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(unpack(a), -1, -3))
    return values[..., ::-1].mT, jnp.moveaxis(vectors[..., ::-1], -3, -1)
