"""What is separated at once: an anchor of excerpts from elsewhere, and a block less its pauses."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbss.kernels.numerics import tiny
from jaxbss.separation.dropouts import sound_in
from jaxbss.separation.plan import EXCERPTS_PER_SOURCE, Tiling
from jaxbss.separation.waveform import Samples
from jaxbss.signal.faults.channels import DEAD_CHANNEL
from jaxbss.signal.faults.scan import Scan
from jaxbss.signal.readers import AudioReader, blocks_of
from jaxbss.signal.transform import spectra_at
from jaxbss.signal.windows import rise

Signal = Float[np.ndarray, "*rows samples"]
Sources = Float[np.ndarray, "sources samples"]
Spectra = Complex[np.ndarray, "frames rows bins"]
Covariances = Complex[np.ndarray, "*sources bins channels channels"]

TINY = tiny(np.zeros(()))  # all is measured in float64, at the recording's own level
# Shares of the recording's typical power. An excerpt must be `LOUD` to count as someone speaking.
FAINT, QUIET, LOUD = 0.01, 0.03, 0.1
LOADING = 1e-3  # of a covariance's trace
TAPER_SHARE = 0.02
PARTS_PER_EXCERPT = 8
FRAME_SECONDS = 0.128
SPEECH_BINS = slice(12, 512)  # 94 to 4000 Hz
FRAMES_PER_PAUSE = 8
STEADY = 3  # the loudest frame of a pause against its median. A faint talker varies far more.
NOVEL = 0.8  # the least `_novelty` of a new talker
RECENCY = 0.2  # the share of its score that an excerpt loses over the length of a block
DROPOUT = 0.1  # the share of its score that an excerpt keeps if a channel drops out


class Anchor(NamedTuple):
    """Excerpts in which each source was heard best, to be separated again with every block."""

    mixture: Float[np.ndarray, "excerpts channels samples"]
    sources: Float[np.ndarray, "excerpts sources samples"]  # as separated when first heard
    scores: Float[np.ndarray, "excerpts sources"]  # how well each excerpt shows each source

    @classmethod
    def of(cls, x: Samples, sources: Sources, length: int, typical_power: float) -> "Anchor":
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


def typical_power(scan: Scan) -> float:
    """Of the excerpts with sound, averaged over channels. Noisy ones will be muted."""
    powers = scan.block_powers.copy()
    powers[:, list(scan.report.noisy)] = 0
    # Weighted so that neither long pauses nor a few bangs decide it.
    levels = powers.mean(1) ** 0.25
    return (np.square(levels).sum() / (levels.sum() + TINY)) ** 4


def first_appearances(
    reader: AudioReader, tiling: Tiling, scan: Scan
) -> Float[np.ndarray, "excerpts channels samples"]:
    """The first anchor: excerpts from each new direction, and silence for sources not found."""
    live, faint = scan.working, LOUD * typical_power(scan)
    found = np.zeros((tiling.n_excerpts, reader.n_channels, tiling.excerpt), np.float32)
    n_found, heard = 0, np.zeros(())
    newcomer: list[tuple[np.ndarray, np.ndarray]] = []
    for excerpt in islice(blocks_of(reader, tiling.excerpt), reader.n_samples // tiling.excerpt):
        if power(excerpt).mean() <= faint or not is_intact(excerpt[live]).all():
            continue
        X = spectra(excerpt[live], reader.sample_rate).T
        covariance = X @ X.conj().swapaxes(1, 2)
        if n_found and _novelty(covariance, heard) < NOVEL:
            heard = heard + covariance
            continue
        # What seemed new after a few seconds may have become familiar.
        newcomer = [one for one in newcomer if not n_found or _novelty(one[1], heard) >= NOVEL]
        newcomer.append((excerpt, covariance))
        if len(newcomer) == EXCERPTS_PER_SOURCE:
            for samples, covariance in newcomer:
                found[n_found], heard = taper(centred(samples)), heard + covariance
                n_found += 1
            newcomer = []
        if n_found == len(found):
            break
    return found


def _novelty(covariance: Covariances, heard: Covariances) -> float:
    """The log of how much louder an excerpt gets, when whitened by what was heard, than that does.

    It is near 0 for known directions, whatever the spacing of the microphones.
    """
    new, old = (np.einsum("fii->f", c).real + TINY for c in (covariance, heard))
    known = heard / old[:, None, None]
    whitening = np.linalg.inv(known + LOADING * np.eye(heard.shape[-1]))
    gain, usual = (
        np.einsum("fij,fji->f", whitening, c).real + TINY
        for c in (covariance / new[:, None, None], known)
    )
    return float(np.average(np.log(gain / usual), weights=(new * old) ** 0.25))


def without_pauses(block: Samples, sample_rate: int, typical_power: float) -> Samples:
    """The block less its mean, faded to zero wherever it is both faint and steady.

    Where pauses fill most of a block, a method would separate their noise.
    """
    frame, n_samples = frame_length(sample_rate), block.shape[1]
    step = FRAMES_PER_PAUSE * frame
    whole = np.pad(block, ((0, 0), (0, -n_samples % step)), mode="reflect")
    levels = cut(power(cut(whole, frame)).mean(1), FRAMES_PER_PAUSE)
    loudest = levels.max(1)
    sounding = (loudest > FAINT * typical_power) | (loudest > STEADY * np.median(levels, axis=1))
    beside_sound = np.r_[False, sounding] | np.r_[sounding, False]
    gate = np.interp(np.arange(n_samples), step * np.arange(len(levels) + 1), beside_sound)
    if (sound := sound_in(block, sample_rate)) is not None:
        gate *= sound
    return centred(block) * gate.astype(block.dtype)


def cut(x: Signal, length: int) -> Float[np.ndarray, "n *rows length"]:
    """Consecutive excerpts. What is left over is dropped from the start."""
    count = x.shape[-1] // length
    whole = x[..., x.shape[-1] - count * length :]
    return np.moveaxis(whole.reshape(*x.shape[:-1], count, length), -2, 0)


def taper(x: Signal) -> Signal:
    """Soften both ends, so that excerpts can be laid end to end."""
    edge = rise(int(TAPER_SHARE * x.shape[-1]) + 1)
    return x * np.concatenate([edge, np.ones(x.shape[-1] - 2 * len(edge), edge.dtype), edge[::-1]])


def centred(x: Signal) -> Signal:
    return x - x.mean(-1, keepdims=True, dtype=np.float64).astype(x.dtype)


def power(x: Signal) -> Float[np.ndarray, "*rows"]:
    return x.var(-1, dtype=np.float64)


def is_intact(excerpt: Samples) -> Bool[np.ndarray, " channels"]:
    """Whether each channel sounds whenever another does."""
    parts = power(cut(excerpt, max(excerpt.shape[-1] // PARTS_PER_EXCERPT, 2)))
    return np.all(parts >= DEAD_CHANNEL * parts.max(1, keepdims=True), axis=0)


def frame_length(sample_rate: int) -> int:
    return max(round(FRAME_SECONDS * sample_rate), 4 * SPEECH_BINS.start)


def spectra(x: Float[np.ndarray, "rows samples"], sample_rate: int) -> Spectra:
    """Frames side by side, in the band of speech. A frame's squares add up to its power."""
    length = frame_length(sample_rate)
    starts = np.arange(x.shape[1] % length, x.shape[1] - length + 1, length)
    scale = 4 / 3**0.5 / length
    # Row by row, so that the whole band is never held.
    bands = [spectra_at(row.astype(np.float64), starts, length)[SPEECH_BINS].T * scale for row in x]
    return np.stack(bands, axis=1)
