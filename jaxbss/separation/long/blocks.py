"""The loop over blocks."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.planning.channels import inspect_channels
from jaxbss.planning.options import Options
from jaxbss.planning.plan import plan
from jaxbss.planning.sources import Source
from jaxbss.separation.long.excerpts import Read, rise
from jaxbss.separation.long.pauses import without_pauses
from jaxbss.separation.long.scouting import first_appearances, overview
from jaxbss.separation.long.tiling import Tiling, block_length
from jaxbss.separation.long.tracker import Tracker

if TYPE_CHECKING:
    from jaxbss.separation.whole import Separation


class Block(NamedTuple):
    """The next stretch of every source, and how it was separated."""

    sources: Float[np.ndarray, "sources *microphones samples"]
    details: "Separation"


def separate_blocks(
    source: Source,
    options: Options,
    *,
    progress: Callable[[float], None] | None = None,
    with_losses: bool = False,
) -> Iterator[Block]:
    """Yield consecutive blocks that tile the recording.

    Nothing is warned of. A note about the recording comes once, in a block's `details.notes`.
    """
    from jaxbss.separation.whole import separate_whole

    def separate(x: np.ndarray, progress: Callable[[float], None] | None, **changes: Any) -> Any:
        return separate_whole(x, sample_rate, options._replace(**changes), with_losses, progress)

    read, n_channels = source.read, source.n_channels
    n_samples, sample_rate = source.n_samples, source.sample_rate
    at_once = block_length(n_channels, n_samples, sample_rate, options)
    if at_once == n_samples:
        details = separate(read(0, n_samples), progress)
        yield Block(np.asarray(details.sources), details)
    else:
        tiling = Tiling.of(at_once, plan(n_channels, at_once, sample_rate, options).n_sources)
        ref_mic = options.ref_mic
        yield from _in_blocks(read, n_samples, sample_rate, tiling, separate, ref_mic, progress)


def _in_blocks(
    read: Read,
    n_samples: int,
    sample_rate: int,
    tiling: Tiling,
    separate: Callable[..., "Separation"],
    ref_mic: Any,
    progress: Callable[[float], None] | None,
) -> Iterator[Block]:
    from jaxbss.separation.screening import live_channels

    whole = overview(read, n_samples, tiling)
    live, ref_mic, notes = live_channels(whole.channels, len(read(0, 1)), ref_mic)
    # With every microphone in the result, sources are tracked at the first that works.
    tracked = np.s_[:] if ref_mic is not None else np.s_[:, live[0]]
    excerpts = first_appearances(read, n_samples, sample_rate, tiling, whole)
    tracker: Tracker | None = None
    start, after_change, tail = 0, False, np.zeros(0)
    while start < n_samples:
        block = read(start, start + tiling.next_length(n_samples - start))
        if tracker is not None:
            block, after_change = _in_one_room(block, tracker, tiling, after_change)
            excerpts = tracker.anchor.mixture
        is_last = start + block.shape[1] == n_samples
        kept = block.shape[1] - (0 if is_last else tiling.fade)

        x = np.hstack([*excerpts, without_pauses(block, sample_rate, whole.typical_power)])
        report = partial(_report, progress, start, kept, n_samples) if progress else None
        sources, details = _separate_stretch(separate, x, tiling, ref_mic, report)
        if tracker is None:
            tracker = Tracker(x, sources[tracked], tiling, sample_rate, whole.typical_power, live)
        else:
            sources = sources[tracker.follow(x, sources[tracked], tail[tracked])]

        sources = sources[..., tiling.anchor :]
        # What was not separated, such as the noise in a pause, is shared equally.
        sources += ((block if ref_mic is None else block[ref_mic]) - sources.sum(0)) / len(sources)
        if start:
            head = sources[..., : tiling.fade]
            head += (tail - head) * (1 - rise(tiling.fade))
        # What is true of one block would be false of the recording.
        details.notes = () if start else notes
        start, tail = start + kept, sources[..., kept:].copy()
        yield Block(sources[..., :kept], details)


def _in_one_room(
    block: Float[np.ndarray, "channels samples"],
    tracker: Tracker,
    tiling: Tiling,
    after_change: bool,
) -> tuple[Float[np.ndarray, "channels fewer_samples"], bool]:
    """One filter cannot serve two rooms: end the block at a change, and say whether it did."""
    change = 0 if after_change else tracker.change_in(block)
    if change is None:
        return block, False
    if change > 2 * tiling.fade:
        return block[:, : change + tiling.fade // 2], True
    tracker.enter_room(block)
    return block, False


def _separate_stretch(
    separate: Callable[..., "Separation"],
    x: Float[np.ndarray, "channels samples"],
    tiling: Tiling,
    ref_mic: Any,
    progress: Callable[[float], None] | None,
) -> tuple[Float[np.ndarray, "sources *microphones samples"], "Separation"]:
    """Separate an anchor and a block, padded to the length that all share."""
    padded = np.pad(x, ((0, 0), (0, tiling.anchor + tiling.block - x.shape[1])))
    dead = inspect_channels(x[:, tiling.anchor :]).dead
    if len(x) - len(dead) >= max(tiling.n_sources, 2):
        # The other channels are enough, and the anchor must be heard through the same ones.
        padded[list(dead)] = 0
    details = separate(padded, progress, ref_mic=ref_mic)
    sources = np.array(details.sources)[..., : x.shape[1]]
    if ref_mic is not None and (ref_mic in dead or details.ref_mic != ref_mic):
        sources[:] = 0
    return sources, details


def _report(
    progress: Callable[[float], None], start: int, length: int, n_samples: int, fraction: float
) -> None:
    progress((start + fraction * length) / n_samples)
