"""Scale-invariant SDR (Le Roux, Wisdom, Erdogan and Hershey, 2019)."""

from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.kernels.arrays import namespace
from jaxbss.kernels.lengths import as_array, is_on_cpu
from jaxbss.kernels.programs import program
from jaxbss.metrics.signals import Signals, checked, decibels, in_best_order


def si_sdr(references: ArrayLike, estimates: ArrayLike) -> Float[Array, " sources"]:
    """SI-SDR in dB: only a change of gain counts as no distortion. Means are not removed.

    Args:
        references: The true sources as heard at the reference microphone, (sources, samples).
        estimates: (sources, samples), in any order. The order with the highest mean is scored.

    Returns:
        One score for each reference, (sources,).

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> round(float(jaxbss.metrics.si_sdr(talkers, talkers[::-1] + 0.1 * talkers).mean()))
        20
    """
    return _scored(checked(references, estimates, None))


def si_sdr_improvement(
    references: ArrayLike, estimates: ArrayLike, mixture: ArrayLike
) -> Float[Array, " sources"]:
    """`si_sdr`, less what the untouched mixture gets for each reference.

    Args:
        references: The true sources as heard at the reference microphone, (sources, samples).
        estimates: The separated sources in any order, (sources, samples).
        mixture: That microphone's channel, (samples,).

    Returns:
        The gain in dB for each reference, (sources,).

    Example:
        >>> import jaxbss
        >>> talkers = jaxbss.demo_recording().images[:, 0]
        >>> estimates = talkers + 0.1 * talkers[::-1]
        >>> gain = jaxbss.metrics.si_sdr_improvement(talkers, estimates, talkers.sum(axis=0))
        >>> round(float(gain.mean()))
        20
    """
    return _scored(checked(references, estimates, as_array(mixture)))


def _scored(signals: Signals) -> Float[Array, " sources"]:
    if is_on_cpu(*signals):
        return jax.device_put(_scores(jax.device_get(signals)))
    return _as_program(signals.padded())


def _scores(signals: Signals) -> Float[Any, " sources"]:
    references, estimates, is_live = signals.at_unit_peak()
    xp, references, estimates = namespace(references), references[:, None], estimates[None]
    energy = (references**2).sum(-1)
    gain = (references * estimates).sum(-1) / xp.where(is_live, energy, 1)
    distortion = gain[..., None] * references
    distortion -= estimates  # in place, NumPy needs half the time
    distortion **= 2
    pairs = decibels(gain**2 * energy, distortion.sum(-1))
    return in_best_order(pairs[None], pairs, is_live)[0][0]


_as_program = program()(_scores)
