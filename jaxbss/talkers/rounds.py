"""The filters and the network take turns: each starts from the other's result."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxbss.linalg.arrays import in_threads
from jaxbss.source.network.layers import Weights
from jaxbss.talkers.cleaning import cleaned
from jaxbss.talkers.filtering import Span, filtered, first_guess
from jaxbss.talkers.listening import Samples, listen
from jaxbss.talkers.roster import Roster
from jaxbss.talkers.turns import turns_of

SPANS = (Span(4096, range(-1, 2)), Span(2048, range(-1, 5)))


def outputs_of(
    x: Samples,
    roster: Roster,
    mics: Int[np.ndarray, "talkers microphones"],
    weights: Weights,
    dry: bool,
) -> Float[Any, "talkers microphones samples"]:
    """The last filters' outputs. Each talker's first microphone must be their best."""
    turns, best = turns_of(roster.activity), mics[:, 0]
    guesses = first_guess(x, listen(x, weights), roster.activity, turns, best)
    for span in SPANS[:-1]:
        outputs = filtered(x, guesses, turns, mics[:, :1], span)[:, 0]
        guesses = np.stack(
            in_threads(lambda *pair: cleaned(*pair, weights, dry).signal, outputs, x[best])
        )
    return filtered(x, guesses, turns, mics, SPANS[-1])
