"""The network's pass over what a spatial filter gave."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxbss.dsp.transform import analyse, synthesise
from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.numerics import abs2, peak
from jaxbss.source.network.bands import HOP_LENGTH, N_FFT
from jaxbss.source.network.layers import Weights
from jaxbss.source.network.masks import speech_masks

SPARED, RESTORED, UNTOUCHED = 0.4, 0.3, 0.7


class Cleaned(NamedTuple):
    signal: Float[Any, " samples"]
    presence: Float[Any, " ticks"]  # the probability that the talker speaks


class Touch(NamedTuple):
    """How the masks are applied. The default suits a guess that the next filter is fitted to."""

    dry: bool = False
    spared: float = 0.0  # the least gain while the talker speaks
    restored: float = 1.0  # the share that is put back of what the filter lost of the talker
    untouched: float = 0.0  # the share of the microphone itself, while the talker speaks

    @classmethod
    def last(cls, dry: bool, quietness: float, solitude: float = 0.0) -> "Touch":
        """In a quiet room a good filter leaves so little that the masks' own errors count."""
        if dry:
            return cls(dry)
        return cls(dry, SPARED * quietness, RESTORED * quietness, UNTOUCHED * solitude)


def cleaned(
    output: Float[Any, " samples"],
    microphone: Float[Any, " samples"],
    weights: Weights,
    touch: Touch,
) -> Cleaned:
    """The network sees the filter's output beside what that left of the microphone."""
    level = peak(microphone)
    both = namespace(output, microphone).stack([output, microphone - output]) / level
    heard, rest = analyse(both, N_FFT, HOP_LENGTH)
    masks = speech_masks(weights, abs2(heard), abs2(rest))
    gain = masks.dry if touch.dry else masks.speech
    kept = (gain + touch.spared * masks.presence[None] * (1 - gain)) * heard
    if not touch.dry:
        kept += touch.restored * masks.stray * rest
        kept += touch.untouched * masks.presence[None] * (heard + rest - kept)
    return Cleaned(synthesise(kept, N_FFT, HOP_LENGTH, len(output)) * level, masks.presence[1::2])
