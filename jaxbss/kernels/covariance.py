"""Weighted covariances of a long vector z, and the linear systems that they make.

Bins come first here and the matrix axes last. NumPy's arrays go to BLAS and LAPACK. JAX's do not:
on a CPU its batched calls to LAPACK can deadlock when as many run at once as there are cores.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.arrays import as_complex, namespace, stop_gradient
from jaxbss.kernels.backend import once
from jaxbss.kernels.numerics import einsum, loading, matmul, tiny, total

SHORT = 8  # entries of z
FUSED = 8  # XLA keeps a concatenation of so many pieces as a step of its own

Vectors = Complex[Any, "bins entries frames"]
Parts = Float[Array, "bins entries 2 frames"]  # real and imaginary
Matrices = Complex[Any, "bins *sets entries entries"]


def turned(parts: Parts) -> Parts:
    """(1 − i)z. Packed, zzᴴ is the real part of (1 − i)zzᴴ, which halves the work of its sums."""
    real, imag = parts[:, :, 0], parts[:, :, 1]
    return jnp.stack([real + imag, imag - real], 2)


def packed_sums(
    pieces: Sequence[Parts], turns: Sequence[Parts], weights: Float[Array, "bins sets frames"]
) -> Float[Array, "bins sets k k"]:
    """Σ_t weights zzᴴ, where z is the pieces end to end, and `turns` are those `turned`."""
    columns = jax.lax.collapse(jnp.concatenate(pieces, 1), 2)
    rows = jnp.concatenate([one[:, None] * weights[:, :, None, None] for one in turns], 2)
    # XLA would fuse a few pieces into the reshape, and then not vectorise them.
    rows = once(rows) if len(turns) < FUSED else rows
    n_bins, size, length = columns.shape
    sums = einsum("fit,fjt->fij", rows.reshape(n_bins, -1, length), columns)
    return sums.reshape(n_bins, -1, size, size)


def covariances(z: Vectors, weights: Float[Any, "bins sets frames"]) -> Matrices:
    """Σ_t weights zzᴴ."""
    if namespace(z, weights) is np:
        # As in `packed_sums`, but NumPy can view the two parts where they lie.
        factors = (weights * (0.5 - 0.5j))[:, :, None]
        rows = np.multiply(z[:, None], factors, order="C")
        real = rows.real.dtype
        sums = rows.view(real) @ np.ascontiguousarray(z, rows.dtype).view(real).mT[:, None]
        return as_complex(sums + sums.mT, sums - sums.mT)
    n_bins, size, n_frames = z.shape
    if size > SHORT:
        parts = once(jnp.stack([z.real, z.imag], 2))
        sums = packed_sums([parts], [once(turned(parts))], weights)
    else:
        products = hermitian.outer(*once((z.real, z.imag))).reshape(n_bins, -1, n_frames)
        # Stored, or XLA would swap the operands to spare a transpose, and take three times as long.
        sums = once(matmul(products, weights.mT)).mT.reshape(n_bins, -1, size, size)
    return hermitian.unpack(sums[..., None])[..., 0]


def filtered(w: Inexact[Any, "bins *outputs entries"], z: Inexact[Any, "bins entries _"]) -> Any:
    """wz, (bins, *outputs, frames). XLA is faster at a short sum if it is written out."""
    rows = w.reshape(len(w), -1, w.shape[-1])
    if namespace(w, z) is np or z.shape[1] > (SHORT if jnp.iscomplexobj(z) else SHORT**2):
        y = matmul(rows, z)
    else:
        y = total(rows[:, :, k, None] * z[:, None, k] for k in range(z.shape[1]))
    return y.reshape(*w.shape[:-1], -1)


def diagonal(a: Matrices) -> Float[Any, "bins *sets entries"]:
    return a.real.diagonal(0, -2, -1)


def loaded(a: Matrices, load: Float[Any, "bins *sets #entries"]) -> Matrices:
    """A with `load` added to its diagonal."""
    identity = np.eye(a.shape[-1], dtype=load.dtype).reshape(*[1] * (a.ndim - 2), *a.shape[-2:])
    return a + identity * load[..., None]


def cholesky(a: Matrices) -> tuple[Matrices, Matrices]:
    """The lower triangular L of A = LLᴴ, and L⁻¹."""
    if namespace(a) is np:
        return (lower := np.linalg.cholesky(a)), np.linalg.inv(lower)
    factor, inverse_adjoint = hermitian.cholesky(hermitian.pack(jnp.moveaxis(a, 0, -1)))
    return jnp.moveaxis(factor, -1, 0), jnp.moveaxis(small.adjoint(inverse_adjoint), -1, 0)


def divided(rows: Complex[Any, "bins *sets n entries"], a: Matrices) -> Any:
    """rows A⁻¹, for positive definite A."""
    if namespace(rows, a) is np:
        return np.linalg.solve(a.mT, rows.mT).mT
    inverse = cholesky(stop_gradient(a))[1]

    def times(x: Array, matrix: Array) -> Array:
        return (x[..., None] * matrix[..., None, :, :]).sum(-2)

    # The derivatives need the same factor only, and nothing is kept of the steps that made it.
    return jax.lax.custom_linear_solve(
        lambda x: times(x, a),
        rows,
        solve=lambda _, x: times(times(x, inverse.conj().mT), inverse),
        transpose_solve=lambda _, x: times(times(x, inverse.mT), inverse.conj()),
    )


def decorrelated(x: Vectors, n_frames: Any) -> tuple[Vectors, Matrices, Matrices]:
    """Channels z of unit power that share nothing, the L of x = Lz, and L⁻¹.

    Close microphones make a covariance singular in float32, and any basis filters alike. A dead
    or copied channel stays near zero. `n_frames` counts the frames that hold sound.
    """
    fixed = stop_gradient(x)
    covariance = matmul(fixed, fixed.conj().swapaxes(1, 2)) * (1 / n_frames)
    power = diagonal(covariance)
    floor = tiny(power) * (power.sum(1, keepdims=True) + tiny(power))
    factor, inverse = cholesky(loaded(covariance, loading(power) * x.shape[1] * power + floor))
    return filtered(inverse, x), factor, inverse
