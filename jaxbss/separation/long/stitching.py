"""The loop over blocks."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxbss.algorithm.waveform import Progress
from jaxbss.planning.channels import inspect_channels
from jaxbss.planning.options import Options
from jaxbss.planning.sources import Muted, Source
from jaxbss.separation import whole
from jaxbss.separation.long.excerpts import fade_from, power
from jaxbss.separation.long.pauses import without_pauses
from jaxbss.separation.long.scouting import first_appearances, overview
from jaxbss.separation.long.tiling import Tiling
from jaxbss.separation.long.tracker import Setup, Tracker
from jaxbss.separation.reference import clarity
from jaxbss.separation.screening import live_channels, rate_notes

CLEARER = 2  # a source moves to another microphone only for so many times its share

Sources = Float[np.ndarray, "sources *microphones samples"]


def stitched(
    source: Source, options: Options, tiling: Tiling, progress: Progress | None, with_losses: bool
) -> Iterator[tuple[Sources, whole.Separation]]:
    n_samples, rate, best = source.n_samples, source.sample_rate, options.ref_mic == "best"
    survey = overview(source, tiling)
    live, ref_mic, notes = live_channels(survey.channels, survey.frame_powers, options.ref_mic)
    notes += rate_notes(rate)
    if survey.channels.noisy:
        source = Muted(source, survey.channels.noisy)
        survey = overview(source, tiling)  # the noise had a part in its levels
    options = options._replace(ref_mic=None if best else ref_mic)
    setup = Setup(tiling, rate, survey.typical_power, live)
    tracked = partial(_tracked, microphones=live if best else live[:1])
    excerpts = first_appearances(source, tiling, survey)
    tracker: Tracker | None = None
    start, after_change, tail = 0, False, np.zeros(0)
    heard, mics = np.zeros(()), None
    while start < n_samples:
        block = source.read(start, start + tiling.next_length(n_samples - start))
        if tracker is not None:
            tracker, block, after_change = _in_one_room(tracker, block, after_change)
            excerpts = tracker.anchor.mixture
        is_last = start + block.shape[1] == n_samples
        kept = block.shape[1] - (0 if is_last else tiling.fade)

        x = np.hstack([*excerpts, without_pauses(block, rate, survey.typical_power)])
        report = partial(_report, progress, start, kept, n_samples) if progress else None
        sources, details, dead = _separate_stretch(x, setup, options, with_losses, report)
        if tracker is None:
            tracker = Tracker.of(setup, x, tracked(sources))
        else:
            tracker, order = tracker.follow(x, tracked(sources), tracked(tail))
            sources = sources[order]
        heard = heard + power(sources) if best else heard

        sources = sources[..., tiling.anchor :]
        # What was not separated, such as the noise in a pause, is shared equally.
        sources += ((block if sources.ndim > 2 else block[ref_mic]) - sources.sum(0)) / len(sources)
        if start:
            fade_from(tail, sources)
        tail = sources[..., kept:].copy()
        if best:
            rows, before, mics = np.arange(len(sources)), mics, _clearest(heard, mics, dead)
            old, sources = sources[rows, mics if before is None else before], sources[rows, mics]
            fade_from(old[:, : tiling.fade], sources)
            details = details._replace(ref_mic=mics)
        # What is true of one block would be false of the recording.
        yield sources[..., :kept], whole.noted(details, () if start else notes)
        start += kept


def _tracked(sources: Sources, microphones: tuple[int, ...]) -> Float[np.ndarray, "sources n"]:
    """One signal for each source, heard the same way in every block."""
    if sources.ndim == 2:
        return sources
    return sources[:, microphones].sum(1) / len(microphones) ** 0.5


def _clearest(
    heard: Float[np.ndarray, "sources microphones"], before: Any, dead: list[int]
) -> Int[np.ndarray, " sources"]:
    merits = clarity(heard)
    merits[:, dead] = 0
    if before is not None:
        merits[np.arange(len(merits)), before] *= CLEARER
    return merits.argmax(1)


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
    dead = list(inspect_channels(x[:, tiling.anchor :]).dead)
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


def _report(
    progress: Callable[[float], None], start: int, length: int, n_samples: int, fraction: float
) -> None:
    progress((start + fraction * length) / n_samples)
