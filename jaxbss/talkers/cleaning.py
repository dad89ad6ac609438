"""The network's pass over what a spatial filter gave."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxbss.dsp.transform import analyse, synthesise
from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.numerics import abs2, peak
from jaxbss.source.network.bands import HOP_LENGTH, N_FFT
from jaxbss.source.network.layers import Weights
from jaxbss.source.network.masks import speech_masks


class Cleaned(NamedTuple):
    signal: Float[Any, " samples"]
    presence: Float[Any, " ticks"]  # the probability that the talker speaks


def cleaned(
    output: Float[Any, " samples"], microphone: Float[Any, " samples"], weights: Weights, dry: bool
) -> Cleaned:
    """The network sees the filter's output beside what that left of the microphone."""
    level = peak(microphone)
    both = namespace(output, microphone).stack([output, microphone - output]) / level
    heard, rest = analyse(both, N_FFT, HOP_LENGTH)
    masks = speech_masks(weights, abs2(heard), abs2(rest))
    kept = masks.dry * heard if dry else masks.speech * heard + masks.stray * rest
    return Cleaned(synthesise(kept, N_FFT, HOP_LENGTH, len(output)) * level, masks.presence[1::2])
