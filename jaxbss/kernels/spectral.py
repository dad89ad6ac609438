"""Eigenvectors, roots and geometric means, with derivatives that survive equal eigenvalues."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels import jacobi
from jaxbss.kernels.hermitian import Matrices, Packed, cholesky, pack, trace, unpack
from jaxbss.kernels.numerics import abs2, epsilon, once, tiny
from jaxbss.kernels.small import adjoint, matmul, scaled


def congruence(outside: Matrices, inside: Packed) -> Packed:
    """BABᴴ, for B outside and A inside."""
    return pack(matmul(matmul(outside, unpack(inside)), adjoint(outside)))


@jax.custom_jvp
def eigh(a: Packed) -> tuple[Float[Array, "*batch m long"], Matrices]:
    """Eigenvalues of semidefinite matrices, largest first, and eigenvectors as columns."""
    return _eigh_2x2(a) if a.shape[-2] == 2 else jacobi.eigh(a)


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
