"""Scale-invariant SDR (Le Roux, Wisdom, Erdogan and Hershey, 2019)."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.linalg.assignment import best_order
from jaxbss.linalg.programs import program
from jaxbss.metrics.signals import at_unit_peak, checked_mixture, checked_pair, decibels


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
    pairs = _score_all_pairs(*checked_pair(references, estimates))
    return pairs[jnp.arange(len(pairs)), best_order(pairs)]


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
    references, estimates = checked_pair(references, estimates)
    before = _score_all_pairs(references, checked_mixture(mixture, references))
    return si_sdr(references, estimates) - before[:, 0]


@program()
def _score_all_pairs(references: Array, estimates: Array) -> Float[Array, "sources estimates"]:
    references, estimates = at_unit_peak(references)[:, None], at_unit_peak(estimates)[None]
    gain = (references * estimates).sum(axis=-1) / (references**2).sum(axis=-1)
    target = gain[..., None] * references
    return decibels((target**2).sum(axis=-1), ((estimates - target) ** 2).sum(axis=-1))
