"""Steps that lower Σₙ dₙᴴUₙdₙ − log |det D|², where dₙᴴ is row n of D."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels import hermitian, small, spectral
from jaxbss.kernels.numerics import once, tiny
from jaxbss.kernels.planes import PerSource
from jaxbss.spatial.adjustment import Matrix, ipa

Rule = Callable[[Matrix, PerSource], Matrix]


def ip(demixing: Matrix, covariances: PerSource) -> Matrix:
    """Iterative projection: the best value of each row in turn (Ono 2011)."""
    precisions, _ = hermitian.inverse(covariances)

    def project(mixing: Matrix, n: Array | int) -> tuple[Matrix, Array]:
        column = mixing[:, n]
        d = jax.lax.complex(*hermitian.matvec(precisions[n], column.real, column.imag))
        scale = _rsqrt(small.real_inner(column, d))[None]
        row, column = once((small.scaled(d.conj(), scale), small.scaled(column, scale)))
        # A rank-1 update keeps the inverse in step with the new row.
        response = once(small.matmul(row[None], mixing)[0] - _one_hot(n, row))
        return mixing - column[:, None] * response[None], row

    return _sweep(project, small.inverse(demixing)[0], len(demixing))[1]


def iss(demixing: Matrix, covariances: PerSource) -> Matrix:
    """Iterative source steering (Scheibler and Ono 2020): rank-1 updates along each row."""

    def steer(demixing: Matrix, n: Array | int) -> tuple[Matrix, None]:
        row = demixing[n]
        d = jnp.broadcast_to(row.conj(), demixing.shape)
        ud = jax.lax.complex(*hermitian.matvec(covariances, d.real, d.imag))
        scale = _rsqrt(small.real_inner(d, ud))
        leak = once(small.scaled(small.inner(demixing.conj(), ud), scale**2))
        steered = demixing - leak[:, None] * row[None]
        own = small.scaled(demixing, scale[:, None])
        return jnp.where(_one_hot(n, row)[:, None] > 0, own, steered), None

    return _sweep(steer, demixing, len(demixing))[0]


def ip2(demixing: Matrix, covariances: PerSource) -> Matrix:
    """Pairwise iterative projection (Ono 2018): the best rows n and n + 1 together, in turn."""
    size = len(demixing)
    precisions = hermitian.unpack(hermitian.inverse(covariances)[0])

    def project(demixing: Matrix, n: Array | int) -> tuple[Matrix, None]:
        pair = jnp.array([n, (n + 1) % size], jnp.int32)
        columns = small.inverse(demixing)[0][:, pair]
        spans = [small.matmul(precisions[pair[k]], columns) for k in range(2)]
        first, second = (hermitian.pack(small.matmul(small.adjoint(columns), s)) for s in spans)
        # The generalised eigenvectors of the two, scaled so that each dᴴUd is 1.
        whitener = hermitian.unpack(hermitian.inverse(spectral.sqrtm(second))[0])
        values, vectors = spectral.eigh(spectral.congruence(whitener, first))
        h = small.matmul(whitener, vectors)
        larger = small.scaled(h[:, 0], _rsqrt(values[:1]))
        rows = jnp.stack([small.matvec(spans[0], larger), small.matvec(spans[1], h[:, 1])])
        return demixing.at[pair].set(rows.conj()), None

    return _sweep(project, demixing, 1 if size == 2 else size)[0]


def _sweep(update: Callable, matrix: Matrix, count: int) -> tuple[Matrix, Array]:
    """Update rows in turn: written out for two, where a loop would cost more than its work."""
    return jax.lax.scan(update, matrix, jnp.arange(count, dtype=jnp.int32), unroll=count <= 2)


def _one_hot(n: Array | int, like: Array) -> Float[Array, "channels 1"]:
    return (jnp.arange(len(like), dtype=jnp.int32) == n).astype(like.real.dtype)[:, None]


def _rsqrt(value: Array) -> Array:
    return jax.lax.rsqrt(jnp.maximum(value, tiny(value) ** 2))


UPDATES = {"ip": ip, "ip2": ip2, "iss": iss, "ipa": ipa}
