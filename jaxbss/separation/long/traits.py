"""What each source sounds like and where it is, and how a change in the room shows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.kernels import hermitian
from jaxbss.separation.long.excerpts import (
    LOADING,
    QUIET,
    SPEECH_BINS,
    TINY,
    Spectra,
    intact_frames,
)
from jaxbss.spatial import cacgmm

DOMINANT = 0.7  # of a frame's power
VOICE_HALF_LIFE = 200  # in frames that the source dominates
PLACE_HALF_LIFE = 20
CONVINCING_FRAMES = 20


class Traits(NamedTuple):
    """Sums over the frames that each source dominates."""

    voices: Float[np.ndarray, "sources bins"]
    places: Complex[np.ndarray, "sources bins channels channels"]
    counts: Float[np.ndarray, " sources"]

    @classmethod
    def of(cls, X: Spectra, Y: Spectra, typical_power: float) -> "Traits":
        """From the spectra of a mixture and of its sources."""
        powers = (abs(Y) ** 2).sum(-1)
        bar = DOMINANT * powers.sum(1, keepdims=True) + QUIET * typical_power
        owned = (powers > bar) & intact_frames(X)[:, None]
        voices = np.einsum("tn,tnf->nf", owned / (powers + TINY) ** 0.25, abs(Y) ** 0.5)
        # Compressed, so that no single vowel decides a bin.
        Z = (X / np.sqrt(np.linalg.norm(X, axis=1, keepdims=True) + TINY)).T
        places = [Z[..., own] @ Z[..., own].conj().swapaxes(1, 2) for own in owned.T]
        return cls(voices, np.stack(places), owned.sum(0))

    def followed_by(self, new: "Traits") -> "Traits":
        """A source's past fades only as it speaks, and so outlasts any silence."""
        return Traits(
            self.voices * 0.5 ** (new.counts / VOICE_HALF_LIFE)[:, None] + new.voices,
            self.places * 0.5 ** (new.counts / PLACE_HALF_LIFE)[:, None, None, None] + new.places,
            self.counts + new.counts,
        )

    def similarity(self, new: "Traits") -> Float[np.ndarray, "2 known new"]:
        """Of voices and of places: positive for a likely pair, and 0 where little was heard."""
        # Each octave counts alike. The low ones hold the pitch, and change least in a move.
        octaves = 1 / (SPEECH_BINS.start + np.arange(self.voices.shape[1]))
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

        It is a log ratio of cACGMM densities, averaged over bins by their amplitudes.
        Near 0 or below, the places say nothing about the frame.
        """
        x, shapes = X.T, hermitian.pack(np.moveaxis(_shapes(self.places), 1, -1))
        products, densities = hermitian.outer(x.real, x.imag), []
        for mixture in (shapes, shapes.mean(0, keepdims=True)):
            prior = np.full((1, len(mixture), 1), 1 / len(mixture))
            found = cacgmm.expect(hermitian.loaded(mixture, 0, LOADING), prior, products)
            densities.append(cacgmm.log_evidence(found, prior, X.shape[1]))
        ratios = densities[0] - densities[1]
        return np.average(ratios, axis=0, weights=np.linalg.norm(X.T, axis=1) + TINY)


def _shapes(places: Complex[np.ndarray, "*batch m m"]) -> Complex[np.ndarray, "*batch m m"]:
    return places / (np.einsum("...ii->...", places).real[..., None, None] + TINY)
