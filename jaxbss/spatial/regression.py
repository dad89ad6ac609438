"""Filters that span several frames, fitted to a source whose power is roughly known."""

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbss.dsp.smoothing import averaged
from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.numerics import abs2, matmul, pad_last, tiny
from jaxbss.spatial.whitening import WEAKEST_COMPONENT

RIDGE = 1e-5
POWER_FLOOR = 3e-4  # of a bin's mean power: it bounds the weights
BLUR = 0.7


def blurred(power: Float[Array, "sources bins frames"]) -> Float[Array, "sources bins frames"]:
    """Mostly the mean of each point's neighbours, since a guess of its own power is rough."""
    around = averaged(averaged(pad_last(power, 1, 1), 3, 1), 3)[..., 1:-1]
    return (1 - BLUR) * power + BLUR * around


def with_lags(
    X: Complex[Array, "bins channels frames"], lags: range, n_frames: Array | float
) -> Complex[Array, "bins entries frames"]:
    """A basis of the channels, at every lag. `n_frames` counts the frames that hold sound."""
    padded = pad_last(_orthonormal(X) * n_frames**0.5, lags[-1], -lags[0])
    return namespace(X).concatenate([padded[..., k : k + X.shape[-1]] for k in range(len(lags))], 1)


def fit_filters(
    lagged: Complex[Array, "*batch entries frames"],
    heard: Complex[Array, "*batch microphones frames"],
    own: Float[Array, "*batch 1 frames"],
    rest: Float[Array, "*batch 1 frames"],
) -> Complex[Array, "*batch microphones entries"]:
    """The filters w that minimise Σ own |wz|² + rest |heard − wz|², for these weights.

    With each weight the reciprocal of a power, the points that the source has to itself teach the
    filter to pass it, and those that it is absent from teach it what to cancel.
    """
    xp, adjoint = namespace(lagged, heard, own), lagged.conj().swapaxes(-1, -2)
    gram, cross = matmul(lagged * (own + rest), adjoint), matmul(heard * rest, adjoint)
    size = gram.shape[-1]
    identity = np.eye(size, dtype=own.dtype).reshape(*[1] * (gram.ndim - 2), size, size)
    ridge = RIDGE * ((gram.real * identity).sum((-1, -2), keepdims=True) / size + 1)
    solved = xp.linalg.solve((gram + ridge * identity).swapaxes(-1, -2), cross.swapaxes(-1, -2))
    return solved.swapaxes(-1, -2)


def _orthonormal(X: Complex[Array, "bins channels frames"]) -> Array:
    """Gram-Schmidt, without which close microphones would make the fit singular in float32."""
    xp, rows = namespace(X), list[Array]()
    for row in X.swapaxes(0, 1):
        floor = WEAKEST_COMPONENT * abs2(row).sum(1, keepdims=True) + tiny(row)
        for other in rows:
            row = row - other * (other.conj() * row).sum(1, keepdims=True)
        rows.append(row * (1 / xp.sqrt(abs2(row).sum(1, keepdims=True) + floor)))
    return xp.stack(rows, 1)
