"""One pass over a recording, to refuse what cannot be separated before any real work."""

import numpy as np
from jaxtyping import Float

from jaxbss.dsp.faults import screen_channels
from jaxbss.files.audio import Recording
from jaxbss.planning.channels import RunningCovariance
from jaxbss.planning.checks import require_finite

STEP_16_BIT = 2.0**-15
# Rounding adds a twelfth of a step squared, and a quarter with dither.
ROUNDING_POWER = 0.3 * STEP_16_BIT**2


def require_separable(recording: Recording) -> None:
    """Raise `ValueError` for a sample that is not finite, or channels that hold one signal."""
    covariance, is_16_bit = _measure(recording)
    report = screen_channels(recording, covariance, recording.lossy)
    if report.silent:
        return
    if len(report.dead) == recording.n_channels - 1:
        (live,) = set(range(recording.n_channels)) - set(report.dead)
        noise = " or hold only hiss, buzz or static" * bool(report.noisy)
        raise ValueError(
            f"the channels hold one signal: all but channel {live} are dead{noise}. "
            "Separation needs two working microphones or more."
        )
    working = np.ones(recording.n_channels)
    working[list(report.dead)] = 0
    covariance = covariance * np.outer(working, working)
    if report.one_signal or (is_16_bit and _differ_only_by_rounding(covariance)):
        raise ValueError(
            "the channels hold one signal (mono saved as stereo). "
            "Separation needs a recording from two microphones or more."
        )


def _measure(recording: Recording) -> tuple[Float[np.ndarray, "channels channels"], bool]:
    """The channels' covariance, and whether every sample was rounded to 16 bits."""
    first = recording.read(0, 1)
    covariance, start, is_16_bit = RunningCovariance(first), 0, True
    for block in recording.blocks():
        require_finite(block, start=start, sample_rate=recording.sample_rate)
        covariance.add(block)
        steps = (block - first.astype(np.float64)) / STEP_16_BIT
        is_16_bit = is_16_bit and np.array_equal(steps, steps.round())
        start += block.shape[1]
    return covariance.matrix, is_16_bit


def _differ_only_by_rounding(covariance: Float[np.ndarray, "channels channels"]) -> bool:
    *_, second, first = np.linalg.eigvalsh(covariance)
    return bool(second < ROUNDING_POWER < first / 100)
