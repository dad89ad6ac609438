"""The loop over blocks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.arrays import Progress
from jaxbss.options import Options
from jaxbss.separation import whole
from jaxbss.separation.dropouts import Dropouts
from jaxbss.separation.long.excerpts import power
from jaxbss.separation.long.pauses import without_pauses
from jaxbss.separation.long.scouting import first_appearances, typical_power
from jaxbss.separation.long.tracker import Setup, Tracker
from jaxbss.separation.plan import Tiling
from jaxbss.separation.reference import first_of_each, lines_in, reference_of, seated
from jaxbss.separation.screening import rate_notes
from jaxbss.signal.faults.channels import RunningCovariance, inspect_covariance
from jaxbss.signal.faults.scan import Scan
from jaxbss.signal.microphones import STICKY, best_microphones
from jaxbss.signal.readers import AudioReader, Muted
from jaxbss.signal.windows import CrossFade, fade_from

Sources = Float[np.ndarray, "sources *microphones samples"]


def stitched(
    reader: AudioReader,
    scan: Scan,
    options: Options,
    tiling: Tiling,
    progress: Progress | None,
    with_losses: bool,
) -> Iterator[tuple[Sources, whole.Separation]]:
    n_samples, rate = reader.n_samples, reader.sample_rate
    reference, notes = reference_of(scan, options.ref_mic)
    ref_mic, best = reference.ref_mic, reference.is_free
    notes += rate_notes(rate)
    rows = lines_in(reader, scan, scan.live) if best else []
    lines = [[scan.live[row] for row in line] for line in rows]
    reader = Muted(reader, scan.report.noisy)
    options = options._replace(ref_mic=ref_mic)
    setup = Setup(tiling, rate, typical_power(scan), scan.live)
    tracked = partial(_tracked, microphones=scan.live if best else scan.live[:1])
    excerpts = first_appearances(reader, tiling, scan)
    tracker: Tracker | None = None
    start, after_change, fade = 0, False, CrossFade()
    heard, mics = np.zeros(()), np.full(tiling.n_sources, reference.channel)
    while start < n_samples:
        block = reader.read(start, start + tiling.next_length(n_samples - start))
        if tracker is not None:
            tracker, block, after_change = _in_one_room(tracker, block, after_change)
            excerpts = tracker.anchor.mixture
        is_last = start + block.shape[1] == n_samples
        kept = block.shape[1] - (0 if is_last else tiling.fade)

        x = np.hstack([*excerpts, without_pauses(block, rate, setup.typical_power)])
        report = partial(_report, progress, start, kept, n_samples) if progress else None
        sources, details, dead = _separate_stretch(x, setup, options, with_losses, report)
        if tracker is None:
            tracker = Tracker.of(setup, x, tracked(sources))
        else:
            tracker, order = tracker.follow(x, tracked(sources), tracked(fade.tail))
            sources = sources[order]
        heard = heard + power(sources) if best else heard

        sources = sources[..., tiling.anchor :]
        # What was not separated, such as the noise in a pause, is shared equally.
        sources += ((block if sources.ndim > 2 else block[ref_mic]) - sources.sum(0)) / len(sources)
        sources = fade.join(sources, kept)
        if best:
            usable = heard * [channel not in dead for channel in range(len(block))]
            before, dropouts = mics, Dropouts.of(block[:, :kept], rate)
            mics = best_microphones(usable, mics, max(reference.stickiness, STICKY * (start > 0)))
            if len(mics) >= len(scan.live) and not reference.is_best:
                mics = seated(mics, heard, first_of_each(lines, len(block)))
            old, sources = (reference.heard(sources, at, lines, dropouts) for at in (before, mics))
            if start:
                fade_from(old[:, : tiling.fade], sources)
            details = details._replace(ref_mic=reference.reported(mics, lines))
        # What is true of one block would be false of the recording.
        yield sources, whole.noted(details, () if start else notes)
        start += kept


def _tracked(sources: Sources, microphones: list[int]) -> Float[np.ndarray, "sources n"]:
    """One signal for each source, heard the same way in every block."""
    if sources.ndim == 2:
        return sources
    return sources[:, microphones].sum(1) / len(microphones) ** 0.5


def _in_one_room(
    tracker: Tracker, block: Float[np.ndarray, "channels samples"], after_change: bool
) -> tuple[Tracker, Float[np.ndarray, "channels fewer_samples"], bool]:
    """One filter cannot serve two rooms: end the block at a change, and say whether it did."""
    change, fade = 0 if after_change else tracker.change_in(block), tracker.setup.tiling.fade
    if change is None:
        return tracker, block, False
    if change > 2 * fade:
        return tracker, block[:, : change + fade // 2], True
    return tracker.in_new_room(block), block, False


def _separate_stretch(
    x: Float[np.ndarray, "channels samples"],
    setup: Setup,
    options: Options,
    with_losses: bool,
    progress: Progress | None,
) -> tuple[Sources, whole.Separation, list[int]]:
    """Separate an anchor and a block, padded to the length that all share. Name dead channels."""
    tiling, ref_mic = setup.tiling, options.ref_mic
    padded = np.pad(x, ((0, 0), (0, tiling.anchor + tiling.block - x.shape[1])))
    dead = list(inspect_covariance(RunningCovariance().add(x[:, tiling.anchor :]).matrix).dead)
    if len(x) - len(dead) >= max(tiling.n_sources, 2):
        # The other channels are enough, and the anchor must be heard through the same ones.
        padded[dead] = 0
    details = whole.separate_whole(
        padded, setup.sample_rate, options, with_losses, progress, keep_length=True
    )
    sources = np.array(details.sources)[..., : x.shape[1]]
    if ref_mic is not None and (ref_mic in dead or details.ref_mic != ref_mic):
        sources[:] = 0
    return sources, details, dead


def _report(progress: Progress, start: int, length: int, n_samples: int, fraction: float) -> None:
    progress((start + fraction * length) / n_samples)
