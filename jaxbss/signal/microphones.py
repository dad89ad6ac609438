"""Which microphone hears a source best, for NumPy's arrays and JAX's alike."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxbss.kernels.arrays import argmax, namespace
from jaxbss.kernels.numerics import peak, tiny

STICKY = 2.0  # less would let a source go back and forth between two that hear it alike
# A source's share of another channel over its share of the reference. It stays under 5 at
# an array or a head, and passes 7 where each talker wears a microphone.
HIDDEN = 6.0

Powers = Float[Any, "sources microphones"]


def clarity(power: Powers, as_odds: bool = False) -> Powers:
    """Each source's share of each microphone, whatever its gain. A silent one hears nobody.

    Odds set a source against the others alone, and so tell shares near 1 apart.
    """
    power = power / peak(power)
    whole = power.sum(0, keepdims=True)
    return power / ((whole - power if as_odds else whole) + tiny(power))


def best_microphones(
    power: Powers,
    present: Int[Any, " sources"] | None = None,
    stickiness: float = STICKY,
    as_odds: bool = False,
) -> Int[Any, " sources"]:
    """A source leaves its `present` microphone only for `stickiness` times its `clarity` there."""
    merits = clarity(power, as_odds)
    if present is not None:
        is_present = np.arange(power.shape[1], dtype=np.int32)[None] == present[:, None]
        merits = namespace(merits).where(is_present, stickiness * merits, merits)
    return argmax(merits, 1)
