"""What is remembered from block to block, to keep every source in its output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbss.kernels.assignment import best_order
from jaxbss.separation.long.anchor import Anchor
from jaxbss.separation.long.excerpts import (
    QUIET,
    TINY,
    Spectra,
    centred,
    frame_length,
    intact_frames,
    spectra,
)
from jaxbss.separation.long.traits import CONVINCING_FRAMES, Traits
from jaxbss.separation.plan import Tiling

# The weights of the evidence for an order. The anchor's is 1.
OVERLAP_WEIGHT = 0.3
TRAIT_WEIGHTS = (2.0, 1.0)  # of voices and places
RECOGNISED = 0.4  # the least `_exclusive` agreement that shows the anchor was separated again
STILL_FITS = 0.4  # of the usual fit
MISFIT_FRAMES = 8  # so many loud frames with no fit at all show a change
MOST_CHANNELS = 4  # a block is too short to learn places at more

Channels = Float[np.ndarray, "channels samples"]
Sources = Float[np.ndarray, "sources samples"]


class Setup(NamedTuple):
    """What holds for the whole recording, and the measurements that need no more than that."""

    tiling: Tiling
    sample_rate: int
    typical_power: float
    live: Sequence[int]

    def mixture(self, x: Channels) -> Spectra:
        return spectra(x[list(self.live[:MOST_CHANNELS])], self.sample_rate)

    def traits(self, X: Spectra, sources: Sources) -> Traits:
        return Traits.of(X, spectra(sources, self.sample_rate), self.typical_power)

    def excerpts(self, x: Channels, sources: Sources) -> Anchor:
        return Anchor.of(x, sources, self.tiling.excerpt, self.typical_power)

    def agreement(self, known: Sources, new: Sources) -> Float[np.ndarray, "known new"]:
        """For two separations of the same samples: each known source's share in each new one."""
        known = centred(known).astype(np.float64)
        energy = (known**2).sum(1, keepdims=True)
        return known @ new.T / (energy + QUIET * self.typical_power * known.shape[1] + TINY)

    def drops_out(self, X: Spectra) -> bool:
        """A lost channel looks like a new room, but the old one will be back."""
        return bool(self.loudness(X) @ ~intact_frames(X) > MISFIT_FRAMES)

    def mean_fit(self, traits: Traits, X: Spectra) -> float:
        return float(np.average(traits.fit(X), weights=self.loudness(X) + TINY))

    def loudness(self, X: Spectra) -> Float[np.ndarray, " frames"]:
        """From 0 in a pause to 1 in speech."""
        power = (abs(X) ** 2).sum(-1).mean(1)
        return power / (power + QUIET * self.typical_power + TINY)


class Tracker(NamedTuple):
    """A state that is never changed: each step returns the next."""

    setup: Setup
    anchor: Anchor
    traits: Traits
    usual_fit: float

    @classmethod
    def of(cls, setup: Setup, x: Channels, sources: Sources) -> "Tracker":
        """From the first stretch separated, which is an anchor and then a block."""
        split, X = setup.tiling.anchor, setup.mixture(x)
        anchor = setup.excerpts(x[:, :split], sources[:, :split])
        anchor = anchor.renewed(setup.excerpts(x[:, split:], sources[:, split:]))
        traits = setup.traits(X, sources)
        return cls(setup, anchor, traits, setup.mean_fit(traits, X))

    def change_in(self, block: Channels) -> int | None:
        """The sample from which the known places no longer explain the block, if there is one."""
        X, bar = self.setup.mixture(block), STILL_FITS * self.usual_fit
        surplus = np.cumsum([0, *(self.traits.fit(X) - bar) * self.setup.loudness(X)])
        if bar <= 0 or surplus.max() - surplus[-1] < MISFIT_FRAMES * bar:
            return None
        frames_left = len(X) - int(surplus.argmax())
        return block.shape[1] - frames_left * frame_length(self.setup.sample_rate)

    def in_new_room(self, block: Channels) -> "Tracker":
        """With an empty anchor: a method would take the old room and the new for two sources."""
        if self.setup.drops_out(self.setup.mixture(block)):
            return self
        return self._replace(anchor=Anchor(*map(np.zeros_like, self.anchor)))

    def follow(
        self, x: Channels, sources: Sources, tail: Sources
    ) -> tuple["Tracker", Int[np.ndarray, " sources"]]:
        """Learn from the next stretch, and give the order of its sources.

        Its block starts with the samples that the last one separated into `tail`.
        """
        setup, anchor, known, usual_fit = self
        split = setup.tiling.anchor
        block, new = x[:, split:], sources[:, split:]
        X = setup.mixture(block)
        traits = setup.traits(X, new)
        anchored = _exclusive(setup.agreement(np.hstack([*anchor.sources]), sources[:, :split]))
        joined = _exclusive(setup.agreement(tail, new[:, : tail.shape[1]]))
        evidence = np.tensordot(TRAIT_WEIGHTS, known.similarity(traits), 1)
        evidence += anchored**2 + OVERLAP_WEIGHT * joined
        order = np.asarray(best_order(evidence.astype(np.float32)))

        # A separation that failed, by putting everyone into one output, must teach nothing.
        tells_apart = anchored.max() > RECOGNISED or sum(traits.counts >= CONVINCING_FRAMES) > 1
        is_needed = not anchor.scores.any()
        if (tells_apart or is_needed) and traits.counts.any() and not setup.drops_out(X):
            anchor = anchor.renewed(setup.excerpts(block, new[order]))
            known = known.followed_by(Traits(*(part[order] for part in traits)))
            if traits.counts.sum() >= CONVINCING_FRAMES:
                usual_fit = setup.mean_fit(known, X)
        return Tracker(setup, anchor, known, usual_fit), order


def _exclusive(agreement: Float[np.ndarray, "known new"]) -> Float[np.ndarray, "known new"]:
    """By how much each new source holds more of one known source than of any other: 0 to 1."""
    runner_up = np.sort(np.pad(agreement, ((0, 1), (0, 0))), axis=0)[-2]
    return np.clip(agreement - runner_up, 0, 1)
