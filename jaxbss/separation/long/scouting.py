"""Reading ahead, for what the first block cannot tell about the recording."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.dsp.faults import screen_channels
from jaxbss.planning.channels import ChannelReport, RunningCovariance
from jaxbss.planning.checks import require_finite
from jaxbss.planning.sources import Source
from jaxbss.separation.long.excerpts import (
    LOADING,
    TINY,
    centred,
    is_intact,
    power,
    spectra,
    taper,
)
from jaxbss.separation.long.tiling import EXCERPTS_PER_SOURCE, Tiling
from jaxbss.separation.reference import frame_powers

MOST_EXCERPTS = 1000  # whose frames' powers are kept
LOUD = 0.1  # of the typical power: the least for an excerpt to count as someone speaking
NOVEL = 0.8  # the least `_novelty` of a new talker


class Overview(NamedTuple):
    channels: ChannelReport
    typical_power: float  # of the excerpts with sound, averaged over channels
    frame_powers: Float[np.ndarray, "channels frames"]  # from all over the recording


def overview(source: Source, tiling: Tiling) -> Overview:
    covariance, levels, powers = RunningCovariance(source.read(0, 1)), [], []
    stride = source.n_samples // (tiling.excerpt * MOST_EXCERPTS) + 1
    for index, excerpt in enumerate(_excerpts(source, source.n_samples, tiling.excerpt)):
        require_finite(excerpt, start=index * tiling.excerpt, sample_rate=source.sample_rate)
        covariance.add(excerpt)
        if index % stride == 0:
            powers.append(frame_powers(excerpt, source.sample_rate))
        levels.append(power(excerpt).mean() ** 0.25)
    channels = screen_channels(source, covariance.matrix)
    # Weighted so that neither long pauses nor a few bangs decide it.
    return Overview(
        channels, (np.square(levels).sum() / (sum(levels) + TINY)) ** 4, np.hstack(powers)
    )


def first_appearances(
    source: Source, tiling: Tiling, whole: Overview
) -> Float[np.ndarray, "excerpts channels samples"]:
    """The first excerpts from each new direction, and silence for sources that are not found."""
    n_channels, n_samples = source.n_channels, source.n_samples
    live = [channel for channel in range(n_channels) if channel not in whole.channels.dead]
    found = np.zeros((tiling.n_excerpts, n_channels, tiling.excerpt), np.float32)
    n_found, heard = 0, np.zeros(())
    newcomer: list[tuple[np.ndarray, np.ndarray]] = []
    for excerpt in _excerpts(source, n_samples - n_samples % tiling.excerpt, tiling.excerpt):
        if (
            power(excerpt).mean() <= LOUD * whole.typical_power
            or not is_intact(excerpt[live]).all()
        ):
            continue
        X = spectra(excerpt[live], source.sample_rate).T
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


def _excerpts(source: Source, n_samples: int, length: int) -> Iterator[np.ndarray]:
    return (source.read(at, min(at + length, n_samples)) for at in range(0, n_samples, length))


def _novelty(
    covariance: Complex[np.ndarray, "bins channels channels"],
    heard: Complex[np.ndarray, "bins channels channels"],
) -> float:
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
