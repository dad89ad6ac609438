"""Three diagnostics of an NMF basis. None depends on how scale is split between W and H."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.kernels.lengths import as_array, resized
from jaxbss.kernels.numerics import matmul
from jaxbss.kernels.programs import compiled, is_traced
from jaxbss.signal.frames import padded_length


def sparseness(basis: ArrayLike) -> Float[Array, "*batch"]:
    """Hoyer's sparseness, averaged over the columns: 0 for flat spectra, 1 for single peaks.

    Args:
        basis: (..., bins, bases), with two bins or more. A column of zeros counts as flat.

    Returns:
        One value for each basis matrix, (...).

    Example:
        >>> import numpy as np, jaxbss
        >>> float(jaxbss.metrics.sparseness(np.eye(4, 2)))
        1.0
    """
    return _sparseness(as_array(basis))


@compiled()
def _sparseness(basis: Float[Array, "*batch bins bases"]) -> Float[Array, "*batch"]:
    columns, _ = _unit_columns(basis)
    root = columns.shape[-2] ** 0.5
    total = jnp.abs(columns).sum(axis=-2)
    return jnp.where(total > 0, (root - total) / (root - 1), 0).mean(axis=-1)


def orthogonality(basis: ArrayLike) -> Float[Array, "*batch"]:
    """‖WᵀW − I‖ in the Frobenius norm, with W's columns at unit length. Lower is more orthogonal.

    Args:
        basis: (..., bins, bases).

    Returns:
        One value for each basis matrix, (...), from 0 to √(K² − K) for K equal columns.

    Example:
        >>> import numpy as np, jaxbss
        >>> float(jaxbss.metrics.orthogonality(3 * np.eye(4, 2)))
        0.0
    """
    return _orthogonality(as_array(basis))


@compiled()
def _orthogonality(basis: Float[Array, "*batch bins bases"]) -> Float[Array, "*batch"]:
    columns, _ = _unit_columns(basis)
    gram = matmul(columns.mT, columns)
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)
    square = ((gram - identity) ** 2).sum(axis=(-2, -1))
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))  # flat at 0


def uniqueness(basis: ArrayLike, activation: ArrayLike, power: ArrayLike) -> Float[Array, "*batch"]:
    """‖W − T H⁺‖², squared Frobenius norm: how far W is from the basis that T and H imply.

    W's columns are brought to unit length and H's rows take up their scale. Lower is more unique.

    Args:
        basis: W, (..., bins, bases).
        activation: H, (..., bases, frames).
        power: T, the power spectrogram that W H models, at the same level, (..., bins, frames).

    Returns:
        One value for each basis matrix, (...).

    Example:
        >>> import numpy as np, jaxbss
        >>> basis, activation = np.eye(4, 2), np.array([[1.0, 2, 0], [0, 1, 1]])
        >>> round(float(jaxbss.metrics.uniqueness(basis, activation, basis @ activation)), 6)
        0.0
    """
    W, H, T = map(as_array, (basis, activation, power))
    _require_matrix(W.shape)
    *batch, bins, bases = W.shape
    frames = T.shape[-1:]
    if (H.shape, T.shape) != ((*batch, bases, *frames), (*batch, bins, *frames)):
        raise ValueError(
            "expected shapes (..., bins, bases), (..., bases, frames) and (..., bins, frames), "
            f"got {W.shape}, {H.shape} and {T.shape}"
        )
    if not is_traced((W, H, T)):
        H, T = (resized(x, padded_length(*frames)) for x in (H, T))
    return _uniqueness(W, H, T)


@compiled()
def _uniqueness(basis: Array, activation: Array, power: Array) -> Float[Array, "*batch"]:
    columns, lengths = _unit_columns(basis)
    # Rows of one length keep the pseudo-inverse from discarding a quiet one.
    rows, row_lengths = _unit_columns(activation.mT)
    implied = matmul(power, jnp.linalg.pinv(rows).mT)
    # The derivative of a quotient squares its divisor, so that must be near 1.
    fixed = jax.lax.stop_gradient(scale := lengths * row_lengths)
    return ((columns - (implied / fixed) / (scale / fixed)) ** 2).sum(axis=(-2, -1))


def _unit_columns(
    matrix: Float[Array, "*batch rows columns"],
) -> tuple[Float[Array, "*batch rows columns"], Float[Array, "*batch 1 columns"]]:
    """The columns at unit length, and what they were divided by."""
    _require_matrix(matrix.shape)
    peak = jax.lax.stop_gradient(jnp.abs(matrix).max(axis=-2, keepdims=True))
    matrix = matrix / (peak := jnp.where(peak > 0, peak, 1))
    lengths = jnp.sqrt(jnp.maximum((matrix**2).sum(axis=-2, keepdims=True), 0.5))
    return matrix / lengths, peak * lengths


def _require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[-2] < 2:
        raise ValueError(f"expected a matrix of two bins and frames or more, got {shape}")
