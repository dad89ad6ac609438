"""Three diagnostics of an NMF basis. None depends on how scale is split between W and H."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float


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
    columns, _ = _unit_columns(basis)
    gram = jnp.matmul(columns.mT, columns, precision="highest")
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)
    return _root(((gram - identity) ** 2).sum(axis=(-2, -1)))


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
    columns, lengths = _unit_columns(basis)
    activation, power = jnp.asarray(activation), jnp.asarray(power)
    *batch, bins, bases = columns.shape
    frames = power.shape[-1:]
    if (activation.shape, power.shape) != ((*batch, bases, *frames), (*batch, bins, *frames)):
        raise ValueError(
            "expected shapes (..., bins, bases), (..., bases, frames) and (..., bins, frames), "
            f"got {columns.shape}, {activation.shape} and {power.shape}"
        )
    # Rows of one length keep the pseudo-inverse from discarding a quiet one.
    rows, row_lengths = _unit_columns(activation.mT)
    implied = jnp.matmul(power, jnp.linalg.pinv(rows).mT, precision="highest")
    return ((columns - implied / (lengths * row_lengths)) ** 2).sum(axis=(-2, -1))


def _unit_columns(
    matrix: ArrayLike,
) -> tuple[Float[Array, "*batch rows columns"], Float[Array, "*batch 1 columns"]]:
    """The columns at unit length, and what they were divided by."""
    matrix = jnp.asarray(matrix)
    if matrix.ndim < 2 or matrix.shape[-2] < 2:
        raise ValueError(f"expected a matrix of two bins and frames or more, got {matrix.shape}")
    peak = jnp.abs(matrix).max(axis=-2, keepdims=True)
    peak = jnp.where(peak > 0, peak, 1)
    lengths = peak * jnp.sqrt(jnp.maximum(((matrix / peak) ** 2).sum(axis=-2, keepdims=True), 0.5))
    return matrix / lengths, lengths


def _root(square: Array) -> Array:
    """A square root whose gradient at zero is zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
