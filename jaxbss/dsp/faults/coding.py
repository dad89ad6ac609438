"""One signal that a lossy codec made into several."""

import numpy as np
from jaxtyping import Float

from jaxbss.dsp.clocks.spectra import FRAME, TINY, spectra_at
from jaxbss.dsp.faults.stretch import busiest_stretch, can_be_examined
from jaxbss.planning.sources import Source

# Powers of what is not the main signal, as shares of it.
NEGLIGIBLE, FAINT, MOST, MOST_IN_A_SECOND = 1e-6, 4e-3, 0.02, 0.04
STEADY_PHASE = 2.0  # times chance
EXPLAINED = 0.5
BINS_PER_BAND = 8


def differ_only_by_coding(
    source: Source, covariance: Float[np.ndarray, "channels channels"]
) -> bool:
    """Whether the channels are multiples of one signal, but for a codec's noise.

    That noise is always well below the signal, and unrelated to it. Microphones side by side may
    differ by as little, but in a steady phase; and panned sources by a part of themselves.
    """
    powers, axes = np.linalg.eigh(covariance)
    share, axes = powers[-2] / powers[-1], axes[:, -2:].T.astype(np.float32)
    if share > MOST or _ever_apart(source, axes, powers[-1]):
        return False
    if share < NEGLIGIBLE or not can_be_examined(source):
        return bool(share < NEGLIGIBLE)
    X = np.hstack([spectra_at(source, times, FRAME) for times in busiest_stretch(source)])
    rest, main = np.tensordot(axes, X / (abs(X).max() + TINY), 1).reshape(
        2, X.shape[1], -1, BINS_PER_BAND
    )
    cross = rest * main.conj()
    turns = (cross.imag / (abs(cross) + TINY)).sum(-1)
    heard = (abs(main) ** 2).sum((0, 2)) > NEGLIGIBLE * (abs(main) ** 2).sum()
    steadiness = turns.sum(0) ** 2 / ((turns**2).sum(0) + TINY)
    if not heard.any() or np.median(steadiness[heard]) > STEADY_PHASE:
        return False
    explained = cross.real.sum(-1) ** 2 / ((abs(main) ** 2).sum(-1) + TINY)
    return bool(share < FAINT or explained.sum() < EXPLAINED * (abs(rest) ** 2).sum())


def _ever_apart(source: Source, axes: Float[np.ndarray, "2 channels"], mean_power: float) -> bool:
    step = int(source.sample_rate)
    seconds = (axes @ source.read(at, at + step) for at in range(0, source.n_samples, step))
    powers = (x.var(1, dtype=np.float64) for x in seconds)
    return any(rest > MOST_IN_A_SECOND * (main + 0.01 * mean_power) for rest, main in powers)
