"""Stacks of small complex matrices, (*batch, bins, m, n), as the models' equations use them.

Factorisations run on `hermitian`'s packed form, which vectorises along the bins.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.backend import once, tuned
from jaxbss.kernels.hermitian import Packed
from jaxbss.kernels.numerics import abs2, epsilon, tiny, total

Matrices = Complex[Array, "*batch bins m n"]
Vectors = Complex[Array, "*batch bins m"]
Scalars = Float[Array, "*batch bins"]


def bins_last(a: Matrices) -> Complex[Array, "*batch m n bins"]:
    return jnp.moveaxis(a, -3, -1)


def bins_first(a: Complex[Array, "*batch m n bins"]) -> Matrices:
    return jnp.moveaxis(a, -1, -3)


def packed(a: Matrices) -> Packed:
    return hermitian.pack(bins_last(a))


def unpacked(a: Packed) -> Matrices:
    return bins_first(hermitian.unpack(a))


def identity(like: Matrices) -> Matrices:
    return jnp.broadcast_to(jnp.eye(like.shape[-2], like.shape[-1], dtype=like.dtype), like.shape)


def adjoint(a: Matrices) -> Matrices:
    return a.mT.conj()


def trace(a: Matrices) -> Scalars:
    return total(a[..., k, k].real for k in range(a.shape[-1]))


def loaded(a: Matrices, share: float, floor: float = 0.0) -> Matrices:
    """A with `share` of its trace, and `floor`, added to its diagonal."""
    return a + identity(a.real) * (share * trace(a) + floor)[..., None, None]


def _written_out(a: Matrices, b: Matrices) -> Matrices:
    return bins_first(once(small.matmul(bins_last(a), bins_last(b))))


@tuned(_written_out)
def matmul(a: Matrices, b: Matrices) -> Matrices:
    return jnp.matmul(a, b, precision="highest")


def matvec(a: Matrices, v: Vectors) -> Vectors:
    return matmul(a, v[..., None])[..., 0]


def inner(u: Vectors, v: Vectors) -> Complex[Array, "*batch bins"]:
    """uᴴv."""
    return total(u[..., k].conj() * v[..., k] for k in range(u.shape[-1]))


def congruence(b: Matrices, a: Matrices) -> Matrices:
    """BABᴴ."""
    return matmul(matmul(b, a), adjoint(b))


def apply(
    filters: Complex[Array, "*batch bins outputs channels"],
    X: Inexact[Array, "channels bins frames"],
) -> Complex[Array, "*batch outputs bins frames"]:
    """Each bin's matrix times each of its frames."""
    return small.apply(bins_last(filters), X)


def inverse(a: Complex[Array, "bins m m"]) -> tuple[Matrices, Scalars]:
    """The inverse and log |det|²."""
    result, log_det = small.inverse(bins_last(a))
    return bins_first(result), log_det


def positive_inverse(a: Matrices) -> tuple[Matrices, Scalars]:
    """The inverse and the log-determinant of positive definite matrices."""
    result, log_det = hermitian.inverse(packed(a))
    return unpacked(result), log_det


def eigh(a: Matrices) -> tuple[Float[Array, "*batch bins m"], Matrices]:
    """Eigenvalues of semidefinite matrices, largest first, and eigenvectors as columns."""
    values, vectors = hermitian.eigh(packed(a))
    return values.mT, bins_first(vectors)


def inverse_root(a: Matrices) -> Matrices:
    return unpacked(hermitian.inverse(hermitian.sqrtm(packed(a)))[0])


def geometric_mean(b: Matrices, g: Matrices, a: Matrices) -> Matrices:
    """B⁻¹ ♯ (GAG): the positive solution X of XBX = GAG."""
    return unpacked(hermitian.geometric_mean(*map(packed, (b, g, a))))


def regress(a: Matrices, n_present: int) -> tuple[Matrices, Matrices]:
    """From Σ zzᴴ, the best prediction of z's last entries by the others, and what it leaves."""
    prediction, left = hermitian.regress(packed(a), n_present)
    return bins_first(prediction), unpacked(left)


def unless_singular(a: Complex[Array, "bins m m"], other: Any) -> Matrices:
    """A, but `other` in the bins where A has no inverse that is worth the name."""
    rows = jax.lax.stop_gradient(a)
    rows = small.scaled(rows, jax.lax.rsqrt(abs2(rows).sum(-1, keepdims=True) + tiny(a) ** 2))
    is_sound = abs2(inverse(rows)[0]).sum((1, 2), keepdims=True) < (10 * epsilon(a)) ** -2
    return jnp.where(is_sound, a, other)


def _by_sweep(a: Array) -> tuple[Array, Array]:
    """`hermitian.inverse` is laid out for many complex matrices, and takes four times as long."""
    index = jnp.arange(a.shape[-1], dtype=jnp.int32)

    def sweep(table: Array, k: Array) -> tuple[Array, Array]:
        pivot = jnp.maximum(table[:, k, k], epsilon(a) * a[:, k, k])
        at_k = (index == k)[None]
        row = jnp.where(at_k, -1, table[:, k])
        kept = jnp.where(at_k[:, :, None] | at_k[:, None], 0, table)
        return kept - row[:, :, None] * row[:, None] / pivot[:, None, None], pivot

    table, pivots = jax.lax.scan(sweep, a, index)
    return -table, jnp.log(pivots).sum(0)


@tuned(_by_sweep)
def symmetric_inverse(a: Float[Array, "few k k"]) -> tuple[Array, Float[Array, " few"]]:
    """As `positive_inverse`, for a few real matrices."""
    return jnp.linalg.inv(a), jnp.linalg.slogdet(a)[1]
