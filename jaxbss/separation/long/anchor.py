"""Excerpts in which each source was heard best, to be separated again with every block."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.separation.long.excerpts import QUIET, TINY, cut, is_intact, power, taper
from jaxbss.separation.plan import EXCERPTS_PER_SOURCE

RECENCY = 0.2  # the share of its score that an excerpt loses over the length of a block
DROPOUT = 0.1  # the share of its score that an excerpt keeps if a channel drops out


class Anchor(NamedTuple):
    mixture: Float[np.ndarray, "excerpts channels samples"]
    sources: Float[np.ndarray, "excerpts sources samples"]  # as separated when first heard
    scores: Float[np.ndarray, "excerpts sources"]  # how well each excerpt shows each source

    @classmethod
    def of(
        cls,
        x: Float[np.ndarray, "channels samples"],
        sources: Float[np.ndarray, "sources samples"],
        length: int,
        typical_power: float,
    ) -> "Anchor":
        """Every excerpt of a separated stretch."""
        mixture, parts = cut(x, length), cut(sources, length)
        powers = power(parts)
        shares = powers / (powers.sum(1, keepdims=True) + QUIET * typical_power + TINY)
        health = DROPOUT ** np.array([np.sum(~is_intact(excerpt)) for excerpt in mixture])
        return cls(mixture, parts, shares * health[:, None])

    def renewed(self, block: "Anchor") -> "Anchor":
        """Each source's best excerpts. Recent ones win, so that a change in the room is followed.

        Those of the anchor age no further, and so outlast any time that their source is silent.
        """
        tapered = (taper(block.mixture), taper(block.sources), block.scores)
        mixture, sources, scores = map(np.concatenate, zip(self, tapered, strict=True))
        ages = np.concatenate([np.ones(len(self.scores)), np.linspace(1, 0, len(block.scores))])
        merits = scores * (1 - RECENCY * ages[:, None])
        best = np.argsort(-merits.T, kind="stable")[:, :EXCERPTS_PER_SOURCE].ravel()
        return Anchor(mixture[best], sources[best], scores[best])
