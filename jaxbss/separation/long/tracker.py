"""What is remembered from block to block, to keep every source in its output."""

import numpy as np
from jaxtyping import Float, Int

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
from jaxbss.separation.long.tiling import Tiling
from jaxbss.separation.long.traits import CONVINCING_FRAMES, Traits

# The weights of the evidence for an order. The anchor's is 1.
OVERLAP_WEIGHT = 0.3
TRAIT_WEIGHTS = (2.0, 1.0)  # of voices and places
RECOGNISED = 0.4  # the least `_exclusive` agreement that shows the anchor was separated again
STILL_FITS = 0.4  # of the usual fit
MISFIT_FRAMES = 8  # so many loud frames with no fit at all show a change
MOST_CHANNELS = 4  # a block is too short to learn places at more

Channels = Float[np.ndarray, "channels samples"]
Sources = Float[np.ndarray, "sources samples"]


class Tracker:
    """Starts from the first stretch separated, `x`, which is an anchor and then a block."""

    def __init__(
        self,
        x: Channels,
        sources: Sources,
        tiling: Tiling,
        sample_rate: int,
        typical_power: float,
        live: tuple[int, ...],
    ) -> None:
        self._channels = list(live[:MOST_CHANNELS])
        self._tiling, self._sample_rate, self._power = tiling, sample_rate, typical_power
        split = tiling.anchor
        self.anchor = self._excerpts(x[:, :split], sources[:, :split]).renewed(
            self._excerpts(x[:, split:], sources[:, split:])
        )
        X = self._spectra(x[self._channels])
        self._traits = Traits.of(X, self._spectra(sources), typical_power)
        self._usual_fit = self._mean_fit(X)

    def change_in(self, block: Channels) -> int | None:
        """The sample from which the known places no longer explain the block, if there is one."""
        X = self._spectra(block[self._channels])
        bar = STILL_FITS * self._usual_fit
        surplus = np.cumsum([0, *(self._traits.fit(X) - bar) * self._loudness(X)])
        if bar <= 0 or surplus.max() - surplus[-1] < MISFIT_FRAMES * bar:
            return None
        return block.shape[1] - (len(X) - int(surplus.argmax())) * frame_length(self._sample_rate)

    def enter_room(self, block: Channels) -> None:
        """Empty the anchor: a method would take the old room and the new for two sources."""
        if not self._drops_out(self._spectra(block[self._channels])):
            self.anchor = Anchor(*map(np.zeros_like, self.anchor))

    def follow(self, x: Channels, sources: Sources, tail: Sources) -> Int[np.ndarray, " sources"]:
        """Learn from the next stretch, and give the order of its sources.

        Its block starts with the samples that the last one separated into `tail`.
        """
        from jaxbss.linalg.assignment import best_order

        split = self._tiling.anchor
        block, new = x[:, split:], sources[:, split:]
        X = self._spectra(block[self._channels])
        traits = Traits.of(X, self._spectra(new), self._power)
        anchored = _exclusive(
            self._agreement(np.hstack([*self.anchor.sources]), sources[:, :split])
        )
        joined = _exclusive(self._agreement(tail, new[:, : tail.shape[1]]))
        evidence = np.tensordot(TRAIT_WEIGHTS, self._traits.likeness(traits), 1)
        evidence += anchored**2 + OVERLAP_WEIGHT * joined
        order = np.asarray(best_order(evidence.astype(np.float32)))

        # A separation that failed, by putting everyone into one output, must teach nothing.
        tells_apart = anchored.max() > RECOGNISED or sum(traits.counts >= CONVINCING_FRAMES) > 1
        is_needed = not self.anchor.scores.any()
        if (tells_apart or is_needed) and traits.counts.any() and not self._drops_out(X):
            self.anchor = self.anchor.renewed(self._excerpts(block, new[order]))
            self._traits = self._traits.followed_by(Traits(*(part[order] for part in traits)))
            if traits.counts.sum() >= CONVINCING_FRAMES:
                self._usual_fit = self._mean_fit(X)
        return order

    def _agreement(self, known: Sources, new: Sources) -> Float[np.ndarray, "known new"]:
        """For two separations of the same samples: each known source's share in each new one."""
        known = centred(known).astype(np.float64)
        energy = (known**2).sum(1, keepdims=True)
        return known @ new.T / (energy + QUIET * self._power * known.shape[1] + TINY)

    def _drops_out(self, X: Spectra) -> bool:
        """A lost channel looks like a new room, but the old one will be back."""
        return bool(self._loudness(X) @ ~intact_frames(X) > MISFIT_FRAMES)

    def _mean_fit(self, X: Spectra) -> float:
        return float(np.average(self._traits.fit(X), weights=self._loudness(X) + TINY))

    def _loudness(self, X: Spectra) -> Float[np.ndarray, " frames"]:
        """From 0 in a pause to 1 in speech."""
        power = (abs(X) ** 2).sum(-1).mean(1)
        return power / (power + QUIET * self._power + TINY)

    def _excerpts(self, x: Channels, sources: Sources) -> Anchor:
        return Anchor.of(x, sources, self._tiling.excerpt, self._power)

    def _spectra(self, x: Channels) -> Spectra:
        return spectra(x, self._sample_rate)


def _exclusive(agreement: Float[np.ndarray, "known new"]) -> Float[np.ndarray, "known new"]:
    """By how much each new source holds more of one known source than of any other: 0 to 1."""
    runner_up = np.sort(np.pad(agreement, ((0, 1), (0, 0))), axis=0)[-2]
    return np.clip(agreement - runner_up, 0, 1)
