"""The network's pass over what a spatial filter gave."""

from typing import Any, NamedTuple

from jaxtyping import Complex, Float

from jaxbss.dsp.smoothing import averaged
from jaxbss.dsp.transform import analyse, synthesise
from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.numerics import abs2, peak, tiny
from jaxbss.source.network.bands import HOP_LENGTH, N_FFT
from jaxbss.source.network.layers import Weights
from jaxbss.source.network.masks import speech_masks

SPARED, RESTORED, UNTOUCHED = 0.4, 0.3, 0.7
USUAL_FILL, MOST_FILL = 0.1, 0.25


class Cleaned(NamedTuple):
    signal: Float[Any, " samples"]
    presence: Float[Any, " ticks"]  # the probability that the talker speaks


class Touch(NamedTuple):
    """How the masks are applied. The default suits a guess that the next filter is fitted to."""

    dry: bool = False
    spared: float = 0.0  # the least gain while the talker speaks
    restored: float = 1.0  # the share that is put back of what the filter lost of the talker
    untouched: float = 0.0  # the share of the microphone itself, while the talker speaks
    filled: float = 0.0  # how much of `_fill` is added

    @classmethod
    def last(cls, dry: bool, quietness: float, solitude: float = 0.0) -> "Touch":
        """In a quiet room a good filter leaves so little that the masks' own errors count."""
        if dry:
            return cls(dry, filled=1 - quietness)
        gentle = SPARED * quietness, RESTORED * quietness, UNTOUCHED * solitude
        return cls(dry, *gentle, filled=1 - quietness)


def cleaned(
    output: Float[Any, " samples"],
    microphone: Float[Any, " samples"],
    weights: Weights,
    touch: Touch,
    plain: Float[Any, " samples"] | None = None,
) -> Cleaned:
    """The network sees the filter's output beside what that left of the microphone.

    `plain` holds the talker unharmed, with the noise but without the others.
    """
    level = peak(microphone)
    both = namespace(output, microphone).stack([output, microphone - output]) / level
    heard, rest = analyse(both, N_FFT, HOP_LENGTH)
    masks = speech_masks(weights, abs2(heard), abs2(rest))
    gain = masks.dry if touch.dry else masks.speech
    kept = (gain + touch.spared * masks.presence[None] * (1 - gain)) * heard
    if not touch.dry:
        kept += touch.restored * masks.stray * rest
        kept += touch.untouched * masks.presence[None] * (heard + rest - kept)
    if plain is not None and touch.filled:
        removed = analyse(plain / level, N_FFT, HOP_LENGTH) - kept
        kept += touch.filled * averaged(masks.presence, 9)[None] * _fill(removed)
    return Cleaned(synthesise(kept, N_FFT, HOP_LENGTH, len(output)) * level, masks.presence[1::2])


def _fill(removed: Complex[Any, "bins frames"]) -> Complex[Any, "bins frames"]:
    """A little of what was taken out, since holes cost more words than noise does.

    Faint bands get more of it, for they hold the consonants and add little noise.
    """
    power = averaged(abs2(removed).mean(1), 15) + tiny(removed)
    return (USUAL_FILL * (power.mean() / power) ** 0.5).clip(0, MOST_FILL)[:, None] * removed
