"""Delayed frames, and the weighted least squares that predict a frame from them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbss.linalg import hermitian
from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.numerics import matmul, pad_last
from jaxbss.planning.options import require_taps


def at_lags(X: Complex[Any, "*shape frames"], lags: range) -> Complex[Any, "*shape lags frames"]:
    """`lagged` for a run of lags, on an axis of their own. NumPy's is a view, and costs no copy."""
    if namespace(X) is not np:
        return lagged(X[..., None, :], lags, -2)
    padded = pad_last(X, lags[-1], -lags[0])
    return np.lib.stride_tricks.sliding_window_view(padded, X.shape[-1], -1)[..., ::-1, :]


def lagged(X: Complex[Any, "*shape frames"], lags: Sequence[int], axis: int) -> Any:
    """X so many frames ago, for each lag in turn along `axis`. A negative lag looks ahead."""
    return namespace(X).concatenate([pad_last(X, lag, -lag) for lag in lags], axis)


def delayed(
    X: Complex[Array, "channels bins frames"], n_taps: int, delay: int
) -> Complex[Array, "channels*taps bins frames"]:
    """Each channel `delay + n_taps - 1` frames ago, and so on to `delay` frames ago."""
    require_taps(n_taps, delay, len(X))
    return jax.lax.collapse(lagged(X[:, None], range(delay, delay + n_taps)[::-1], 1), 0, 2)


def regress(
    sums: Float[Array, "*batch k k"], n_present: int
) -> tuple[Complex[Array, "*batch present past"], Complex[Array, "*batch present present"]]:
    """The best prediction of z's last entries from the others, and the covariance that it leaves.

    `sums` is a packed, positive definite Σ zzᴴ. The second result is a product of Cholesky factors,
    so it stays positive where subtracting the predicted part would not.
    """
    matrix = hermitian.unpack(sums[..., None])[..., 0]
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    past, present = slice(-n_present), slice(-n_present, None)
    prediction = jax.lax.linalg.triangular_solve(
        factor[..., past, past], factor[..., present, past], lower=True
    )
    left = factor[..., present, present]
    return prediction, matmul(left, left.conj().mT)
