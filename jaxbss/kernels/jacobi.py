"""Eigenvectors of many small Hermitian matrices, by Jacobi's rotations along the long axis.

JAX's call to LAPACK waits on the threads that run it, and so hangs if two programs run at once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels.hermitian import Packed, trace
from jaxbss.kernels.numerics import epsilon, once, tiny, total
from jaxbss.kernels.small import identity

Parts = tuple[Float[Array, "*batch m m long"], Float[Array, "*batch m m long"]]  # real, imaginary


def eigh(a: Packed) -> tuple[Float[Array, "*batch m long"], Complex[Array, "*batch m m long"]]:
    """Of semidefinite matrices: the eigenvalues, largest first, and the eigenvectors as columns."""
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
