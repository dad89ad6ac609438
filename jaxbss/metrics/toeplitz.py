"""BSS Eval's energies from its normal equations, in NumPy and float64.

On a CPU this is several times faster than `projection`, and compiles nothing. But it loses the
digits of nearly empty bands, so it bounds its own error, and declines where that is too large.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxbss.metrics.projection import TAPS, Energies

N_FFT = 16 * TAPS  # of the segments that are correlated, which then stay in the cache
BLOCK = 16  # unknowns that the recursion adds at once: fewer take more calls, and more take longer
EPSILON = np.finfo(float).eps
# Of a reference's energy over what the other delayed copies leave of it. Nearer to 1 / EPSILON,
# rounding hides whole directions, which the bound on the error would then miss.
MOST_CONDITION = 1e11
MOST_REFINEMENTS = 2  # the recursion loses more digits than a factorisation, and these regain them

Filters = Float[np.ndarray, "taps sources estimates"]


def energies(
    references: Float[np.ndarray, "sources samples"],
    estimates: Float[np.ndarray, "estimates samples"],
    taps: int = TAPS,
) -> Energies | None:
    """In the signals' type, or None if they would be less exact than that type allows."""
    from scipy.linalg import solve_toeplitz  # late, since it is slow to import

    n = len(references)
    among, across = np.split(_correlations(references, estimates, taps), [n], -1)
    # Unit vectors at the middle tap give the inverse's diagonal, and so the condition.
    probes = np.zeros_like(among)
    probes[taps // 2] = np.eye(n)
    try:
        with np.errstate(all="ignore"):
            solutions = _solved(among, np.concatenate([probes, across], -1))
    except np.linalg.LinAlgError:
        return None
    if not (condition := abs(solutions[taps // 2, :, :n]).max()) < MOST_CONDITION:
        return None
    explained, error = _projected(among, across, solutions[..., n:], condition)
    # A reference alone is never worse conditioned than all together.
    alone = [
        _projected(a, b, solve_toeplitz(a[:, 0, 0], b[:, 0])[:, None], condition)
        for a, b in ((among[:, k, k, None, None], across[:, k, None]) for k in range(n))
    ]
    target, own_error = np.stack(alone, 1)
    parts = target, 1 - target, target, explained - target, explained, 1 - explained
    found = np.maximum(np.broadcast_arrays(*parts), 0).reshape(3, 2, *target.shape)
    # In float32 this allows 0.0005 dB, and any error in an energy that is 120 dB down.
    eps = float(np.finfo(references.dtype).eps)
    is_exact = error + own_error <= eps**0.5 / 3 * found + (8 * eps) ** 2
    return found.astype(references.dtype) if is_exact.all() else None


def _correlations(
    references: Float[np.ndarray, "sources samples"],
    estimates: Float[np.ndarray, "_ samples"],
    taps: int,
) -> Float[np.ndarray, "taps sources rows"]:
    """Σ reference(t) row(t + lag) at unit energy, where the rows are those of both."""
    n_sources, n_rows = len(references), len(references) + len(estimates)
    cross = np.zeros((n_sources, n_rows, N_FFT // 2 + 1), complex)
    energy, hop = np.zeros(n_rows), N_FFT - taps
    for start in range(0, references.shape[1], hop):
        span = slice(start, start + N_FFT)
        segment = np.vstack([references[:, span], estimates[:, span]], dtype=float)
        early = np.fft.rfft(segment[:n_sources, :hop], N_FFT).conj()
        cross += early[:, None] * np.fft.rfft(segment, N_FFT)
        energy += (segment[:, :hop] ** 2).sum(1)
    lags = np.fft.irfft(cross)[..., :taps].transpose(2, 0, 1)
    return lags / np.sqrt(np.outer(energy[:n_sources], energy))


def _projected(
    among: Float[np.ndarray, "taps n n"], across: Filters, filters: Filters, condition: float
) -> Float[np.ndarray, "2 estimates"]:
    """The energy that the filtered references explain of each estimate, and its likely error."""
    taps = len(among)
    spectrum = np.fft.rfft(_both_ways(among), 2 * taps, 0)
    for refinements in range(MOST_REFINEMENTS + 1):
        fitted = np.fft.irfft(spectrum @ np.fft.rfft(filters, 2 * taps, 0), axis=0)
        left = across - fitted[taps - 1 : -1]
        rounding = 8 * EPSILON * (1 + (filters**2).sum((0, 1)))
        unsolved = condition * (left**2).sum((0, 1))
        if refinements == MOST_REFINEMENTS or (unsolved < rounding).all():
            break
        filters = filters + _solved(among, left)
    # In this form an error in the filters counts only by its square.
    return np.stack([(filters * (across + left)).sum((0, 1)), rounding + unsolved])


def _both_ways(among: Float[np.ndarray, "taps n n"]) -> Float[np.ndarray, "2*taps-1 n n"]:
    return np.concatenate([among[:0:-1].mT, among])


def _solved(among: Float[np.ndarray, "taps n n"], right: Filters) -> Filters:
    """The x of Σ_j among[i − j] x[j] = right[i], by the block form of Levinson's recursion.

    Whittle, "On the fitting of multivariate autoregressions, and the approximate canonical
    factorization of a spectral density matrix", Biometrika, 1963.
    """
    taps, n = among.shape[:2]
    step = math.gcd(taps, 1 << (BLOCK // n).bit_length() - 1)
    size, length = step * n, taps * n
    last_columns = _both_ways(among)[np.arange(taps)[:, None] + np.arange(step)[::-1]]
    last_columns = last_columns.swapaxes(1, 2).reshape(length, size)
    # The two prediction-error filters grow from opposite ends, so neither has to be shifted.
    forward, backward = np.zeros((2, length, size))
    forward[:size] = backward[-size:] = np.eye(size)
    errors = np.array([last_columns[-size:]] * 2)  # backward, and forward
    wanted = right.reshape(length, -1)
    x = np.zeros_like(wanted)
    for end in range(size, length + 1, size):
        newest = backward[-end:]
        x[:end] += newest @ np.linalg.solve(errors[0], newest.T @ wanted[:end])
        if end < length:
            overlap = forward[:end].T @ last_columns[-end - size : -size]
            overlaps = np.array([overlap, overlap.T])
            gains = np.linalg.solve(errors[::-1], overlaps)
            errors -= overlaps[::-1] @ gains
            change = forward[:end] @ gains[0]
            forward[size : end + size] -= newest @ gains[1]
            backward[-end - size : -size] -= change
    return x.reshape(right.shape)
