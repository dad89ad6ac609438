"""Reading ahead, for what the first block cannot tell about the recording."""

from itertools import islice

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.separation.long.excerpts import (
    LOADING,
    TINY,
    centred,
    is_intact,
    power,
    spectra,
    taper,
)
from jaxbss.separation.plan import EXCERPTS_PER_SOURCE, Tiling
from jaxbss.signal.faults.scan import Scan
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.windows import blocks_of

LOUD = 0.1  # of the typical power: the least for an excerpt to count as someone speaking
NOVEL = 0.8  # the least `_novelty` of a new talker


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
    """The first excerpts from each new direction, and silence for sources that are not found."""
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
