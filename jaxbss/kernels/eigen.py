"""Eigenvectors, roots and geometric means, with derivatives that survive equal eigenvalues."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels.backend import once, tuned
from jaxbss.kernels.hermitian import Matrices, Packed, cholesky, pack, trace, unpack
from jaxbss.kernels.numerics import abs2, epsilon, tiny, total
from jaxbss.kernels.small import adjoint, identity, matmul, scaled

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
