"""What is remembered from block to block, to keep every source in its output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.assignment import best_order
from jaxbss.separation.long import excerpts
from jaxbss.separation.long.excerpts import QUIET, TINY, Anchor, Covariances, Sources, Spectra
from jaxbss.separation.plan import Tiling
from jaxbss.separation.waveform import Samples
from jaxbss.signal.faults.channels import DEAD_CHANNEL

DOMINANT = 0.7  # of a frame's power
VOICE_HALF_LIFE, PLACE_HALF_LIFE = 200, 20  # in frames that the source dominates
CONVINCING_FRAMES = 20
# The weights of the evidence for an order. The anchor's is 1.
OVERLAP_WEIGHT = 0.3
PROFILE_WEIGHTS = (2.0, 1.0)  # of voices and places
RECOGNISED = 0.4  # the least `_exclusive` agreement that shows the anchor was separated again
STILL_FITS = 0.4  # of the usual fit
MISFIT_FRAMES = 8  # so many loud frames with no fit at all show a change
MOST_CHANNELS = 4  # a block is too short to learn places at more


class Setup(NamedTuple):
    """What holds for the whole recording, and the measurements that need no more than that."""

    tiling: Tiling
    sample_rate: int
    typical_power: float
    live: Sequence[int]

    def mixture(self, x: Samples) -> Spectra:
        return excerpts.spectra(x[list(self.live[:MOST_CHANNELS])], self.sample_rate)

    def anchor(self, x: Samples, sources: Sources) -> Anchor:
        return Anchor.of(x, sources, self.tiling.excerpt, self.typical_power)

    def agreement(self, known: Sources, new: Sources) -> Float[np.ndarray, "known new"]:
        """For two separations of the same samples: each known source's share in each new one."""
        known = excerpts.centred(known).astype(np.float64)
        energy = (known**2).sum(1, keepdims=True)
        return known @ new.T / (energy + QUIET * self.typical_power * known.shape[1] + TINY)

    def drops_out(self, X: Spectra) -> bool:
        """A lost channel looks like a new room, but the old one will be back."""
        return bool(self.loudness(X) @ ~_intact_frames(X) > MISFIT_FRAMES)

    def loudness(self, X: Spectra) -> Float[np.ndarray, " frames"]:
        """From 0 in a pause to 1 in speech."""
        power = (abs(X) ** 2).sum(-1).mean(1)
        return power / (power + QUIET * self.typical_power + TINY)


class Profiles(NamedTuple):
    """What each source sounds like and where it is: sums over the frames that it dominates."""

    voices: Float[np.ndarray, "sources bins"]
    places: Covariances
    counts: Float[np.ndarray, " sources"]

    @classmethod
    def of(cls, setup: Setup, X: Spectra, sources: Sources) -> "Profiles":
        Y = excerpts.spectra(sources, setup.sample_rate)
        powers = (abs(Y) ** 2).sum(-1)
        bar = DOMINANT * powers.sum(1, keepdims=True) + QUIET * setup.typical_power
        owned = (powers > bar) & _intact_frames(X)[:, None]
        voices = np.einsum("tn,tnf->nf", owned / (powers + TINY) ** 0.25, abs(Y) ** 0.5)
        # Compressed, so that no single vowel decides a bin.
        Z = (X / np.sqrt(np.linalg.norm(X, axis=1, keepdims=True) + TINY)).T
        places = [Z[..., own] @ Z[..., own].conj().swapaxes(1, 2) for own in owned.T]
        return cls(voices, np.stack(places), owned.sum(0))

    def followed_by(self, new: "Profiles") -> "Profiles":
        """A source's past fades only as it speaks, and so outlasts any silence."""
        return Profiles(
            self.voices * 0.5 ** (new.counts / VOICE_HALF_LIFE)[:, None] + new.voices,
            self.places * 0.5 ** (new.counts / PLACE_HALF_LIFE)[:, None, None, None] + new.places,
            self.counts + new.counts,
        )

    def similarity(self, new: "Profiles") -> Float[np.ndarray, "2 known new"]:
        """Of voices and of places: positive for a likely pair, and 0 where little was heard."""
        # Each octave counts alike. The low ones hold the pitch, and change least in a move.
        octaves = 1 / (excerpts.SPEECH_BINS.start + np.arange(self.voices.shape[1]))
        octaves /= octaves.sum()
        ratios = np.log(self.voices + TINY)[:, None] - np.log(new.voices + TINY)[None]
        voice = -np.sqrt((ratios - (ratios @ octaves)[..., None]) ** 2 @ octaves)
        gaps = [abs(place - _shapes(new.places)) ** 2 for place in _shapes(self.places)]
        place = -np.sqrt(np.stack(gaps).sum((-2, -1)) @ octaves)

        known, now = (t.counts / (t.counts + CONVINCING_FRAMES) for t in (self, new))
        tables, weights = np.stack([voice, place]), np.outer(known, now)
        usual = (tables * weights).sum((1, 2), keepdims=True) / (weights.sum() + TINY)
        return (tables - usual) * weights

    def fit(self, X: Spectra) -> Float[np.ndarray, " frames"]:
        """How much likelier each frame is to come from the places than from their average.

        It is a log ratio of densities, averaged over bins by their amplitudes. Near 0 or below, the
        places say nothing about the frame.
        """
        shapes = _shapes(self.places)
        apart = np.logaddexp.reduce(_log_density(shapes, X)) - np.log(len(shapes))
        ratios = apart - _log_density(shapes.mean(0), X)
        return np.average(ratios, axis=0, weights=np.linalg.norm(X.T, axis=1) + TINY)

    def mean_fit(self, setup: Setup, X: Spectra) -> float:
        return float(np.average(self.fit(X), weights=setup.loudness(X) + TINY))


class Tracker(NamedTuple):
    """A state that is never changed: each step returns the next."""

    setup: Setup
    anchor: Anchor
    profiles: Profiles
    usual_fit: float

    @classmethod
    def of(cls, setup: Setup, x: Samples, sources: Sources) -> "Tracker":
        """From the first stretch separated, which is an anchor and then a block."""
        split, X = setup.tiling.anchor, setup.mixture(x)
        anchor = setup.anchor(x[:, :split], sources[:, :split])
        anchor = anchor.renewed(setup.anchor(x[:, split:], sources[:, split:]))
        profiles = Profiles.of(setup, X, sources)
        return cls(setup, anchor, profiles, profiles.mean_fit(setup, X))

    def in_one_room(self, block: Samples, after_change: bool) -> tuple["Tracker", Samples, bool]:
        """One filter cannot serve two rooms: end the block at a change, and say whether it did."""
        change, fade = 0 if after_change else self._change_in(block), self.setup.tiling.fade
        if change is not None and change > 2 * fade:
            return self, block[:, : change + fade // 2], True
        if change is None or self.setup.drops_out(self.setup.mixture(block)):
            return self, block, False
        # The anchor is emptied: a method would take the old room and the new for two sources.
        return self._replace(anchor=Anchor(*map(np.zeros_like, self.anchor))), block, False

    def _change_in(self, block: Samples) -> int | None:
        """The sample from which the known places no longer explain the block, if there is one."""
        X, bar = self.setup.mixture(block), STILL_FITS * self.usual_fit
        surplus = np.cumsum([0, *(self.profiles.fit(X) - bar) * self.setup.loudness(X)])
        if bar <= 0 or surplus.max() - surplus[-1] < MISFIT_FRAMES * bar:
            return None
        frames_left = len(X) - int(surplus.argmax())
        return block.shape[1] - frames_left * excerpts.frame_length(self.setup.sample_rate)

    def follow(
        self, x: Samples, sources: Sources, tail: Sources
    ) -> tuple["Tracker", Int[np.ndarray, " sources"]]:
        """Learn from the next stretch, and give the order of its sources.

        Its block starts with the samples that the last one separated into `tail`.
        """
        setup, anchor, known, usual_fit = self
        split = setup.tiling.anchor
        block, new = x[:, split:], sources[:, split:]
        X = setup.mixture(block)
        profiles = Profiles.of(setup, X, new)
        anchored = _exclusive(setup.agreement(np.hstack([*anchor.sources]), sources[:, :split]))
        joined = _exclusive(setup.agreement(tail, new[:, : tail.shape[1]]))
        evidence = np.tensordot(PROFILE_WEIGHTS, known.similarity(profiles), 1)
        evidence += anchored**2 + OVERLAP_WEIGHT * joined
        order = np.asarray(best_order(evidence.astype(np.float32)))

        # A separation that failed, by putting everyone into one output, must teach nothing.
        tells_apart = anchored.max() > RECOGNISED or sum(profiles.counts >= CONVINCING_FRAMES) > 1
        is_needed = not anchor.scores.any()
        if (tells_apart or is_needed) and profiles.counts.any() and not setup.drops_out(X):
            anchor = anchor.renewed(setup.anchor(block, new[order]))
            known = known.followed_by(Profiles(*(part[order] for part in profiles)))
            if profiles.counts.sum() >= CONVINCING_FRAMES:
                usual_fit = known.mean_fit(setup, X)
        return Tracker(setup, anchor, known, usual_fit), order


def _exclusive(agreement: Float[np.ndarray, "known new"]) -> Float[np.ndarray, "known new"]:
    """By how much each new source holds more of one known source than of any other: 0 to 1."""
    runner_up = np.sort(np.pad(agreement, ((0, 1), (0, 0))), axis=0)[-2]
    return np.clip(agreement - runner_up, 0, 1)


def _intact_frames(X: Spectra) -> Bool[np.ndarray, " frames"]:
    """False where a channel drops out while another sounds."""
    powers = (abs(X) ** 2).sum(-1)
    return powers.min(1) >= DEAD_CHANNEL * powers.max(1)


def _shapes(places: Covariances) -> Covariances:
    return places / (np.einsum("...ii->...", places).real[..., None, None] + TINY)


def _log_density(shapes: Covariances, X: Spectra) -> Float[np.ndarray, "*sources bins frames"]:
    """Of the complex angular central Gaussian: −M log xᴴB⁻¹x for M channels, where det B = 1."""
    size = X.shape[1]
    B = shapes + excerpts.LOADING * np.eye(size)
    precisions = np.linalg.inv(B) * np.linalg.det(B).real[..., None, None] ** (1 / size)
    return -size * np.log((X.T.conj() * (precisions @ X.T)).real.sum(-2) + TINY)
