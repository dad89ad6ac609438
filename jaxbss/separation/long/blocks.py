"""A recording of any length, separated block by block."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.readers import spooled
from jaxbss.kernels.arrays import Progress
from jaxbss.kernels.numerics import with_sum
from jaxbss.notes import warn_of
from jaxbss.options import Options, require_rate
from jaxbss.separation import whole
from jaxbss.separation.dropouts import live_samples
from jaxbss.separation.long.excerpts import first_appearances, power, typical_power, without_pauses
from jaxbss.separation.long.tracking import Setup, Tracker
from jaxbss.separation.plan import rate_notes, tiling_of
from jaxbss.separation.reference import STICKY, Reference, first_of_each, lines_in, reference_of
from jaxbss.separation.waveform import Samples
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.faults.channels import RunningCovariance, inspect_covariance
from jaxbss.signal.faults.scan import Scan, scan_channels
from jaxbss.signal.readers import AudioReader, InMemory, Muted
from jaxbss.signal.windows import CrossFade, fade_from
from jaxbss.threads import one_blas_thread

Separated = Float[np.ndarray, "sources *microphones samples"]


class Block(NamedTuple):
    """The next stretch of every source, and how it was separated."""

    sources: Separated
    details: whole.Separation


def separate_long(
    x: Samples | Iterable[Samples],
    sample_rate: float,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Iterator[Separated]:
    """Separate a recording of any length, block by block, in bounded memory. It cannot be traced.

    Args:
        x: an array of (channels, samples), which may be a `numpy.memmap`; or an iterable of such
            blocks, of any lengths. Those are first copied to a temporary file, since the recording
            is read more than once.
        sample_rate: in hertz.
        progress: called with the fraction done.
        **options: those of `separate`. Its `order` holds for the first block.

    Yields:
        Consecutive stretches of the sources, as float32 NumPy arrays. Each source keeps its row.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> blocks = jaxbss.separate_long(x, 16_000, method="auxiva")
        >>> np.concatenate(list(blocks), axis=-1).shape == x.shape
        True
    """
    chosen = Options.of(options)
    require_rate(sample_rate)
    if hasattr(x, "shape") or not isinstance(x, Iterable):
        require_waveform(x := np.asarray(x))
        opened: Any = nullcontext(InMemory(x, sample_rate))
    else:
        opened = spooled(x, sample_rate)
    with opened as reader:
        # The caller's own work between two blocks keeps its threads.
        next_block = one_blas_thread()(separate_blocks(reader, chosen, progress=progress).__next__)
        for block in iter(next_block, None):
            warn_of(block.details.notes)
            yield block.sources


def separate_blocks(
    reader: AudioReader,
    options: Options,
    *,
    scan: Scan | None = None,
    progress: Progress | None = None,
    with_losses: bool = False,
) -> Iterator[Block]:
    """Yield consecutive blocks that tile the recording.

    Nothing is warned of. A note about the recording comes once, in a block's `details.notes`.
    A `scan` saves reading ahead, if its blocks have the tiling's `scan_length`.
    """
    n_samples, rate = reader.n_samples, reader.sample_rate
    tiling = tiling_of(reader.n_channels, n_samples, rate, options)
    length = tiling.scan_length(n_samples)
    scan = scan if scan and scan.block_length == length else scan_channels(reader, length)
    reference, notes = reference_of(scan, options.ref_mic)
    # Sources at every microphone may need shorter blocks.
    settled = options._replace(ref_mic=reference.ref_mic)
    tiling = tiling_of(reader.n_channels, n_samples, rate, settled)
    if (length := tiling.scan_length(n_samples)) != scan.block_length:
        scan = scan_channels(reader, length, examine=False)._replace(report=scan.report)
    if length == n_samples:
        x = reader.read(0, n_samples)
        details = whole.separate_whole(x, rate, options, with_losses, progress, scan=scan)
        yield Block(np.asarray(details.sources), details)
        return

    setup = Setup(tiling, rate, typical_power(scan), scan.live)
    if reference.rule:
        lines = [[scan.live[row] for row in line] for line in lines_in(reader, scan, scan.live)]
        reference = reference._replace(lines=lines)
    separate = partial(_separate_stretch, setup, settled, with_losses)
    reader, notes = Muted(reader, scan.report.noisy), notes + rate_notes(rate)
    for sources, details in _joined(reader, scan, setup, reference, separate, progress):
        # A block's own notes would be false of the recording.
        yield Block(sources, whole.noted(details, notes))
        notes = ()


def _joined(
    reader: AudioReader,
    scan: Scan,
    setup: Setup,
    reference: Reference,
    separate: Callable[..., tuple[Separated, whole.Separation, list[int]]],
    progress: Progress | None,
) -> Iterator[Block]:
    """Each block is separated with the anchor, put in the tracker's order, and faded in."""
    n_samples, rate, tiling = reader.n_samples, reader.sample_rate, setup.tiling
    tracked = partial(_tracked, microphones=scan.live if reference.rule else scan.live[:1])
    excerpts = first_appearances(reader, tiling, scan)
    tracker: Tracker | None = None
    start, after_change, fade = 0, False, CrossFade()
    heard, mics = np.zeros(()), np.full(tiling.n_sources, reference.channel)
    while start < n_samples:
        block = reader.read(start, start + tiling.next_length(n_samples - start))
        if tracker is not None:
            tracker, block, after_change = tracker.in_one_room(block, after_change)
            excerpts = tracker.anchor.mixture
        is_last = start + block.shape[1] == n_samples
        kept = block.shape[1] - (0 if is_last else tiling.fade)

        x = np.hstack([*excerpts, without_pauses(block, rate, setup.typical_power)])
        report = partial(_report, progress, start, kept, n_samples) if progress else None
        sources, details, dead = separate(x, report)
        if tracker is None:
            tracker = Tracker.of(setup, x, tracked(sources))
        else:
            tracker, order = tracker.follow(x, tracked(sources), tracked(fade.tail))
            sources = sources[order]
        heard = heard + power(sources) if reference.rule else heard

        # What was not separated, such as the noise in a pause, is shared equally.
        everything = block if sources.ndim > 2 else block[reference.ref_mic]
        sources = fade.join(with_sum(sources[..., tiling.anchor :], everything), kept)
        if reference.rule:
            usable, before = ~np.isin(range(len(block)), dead), mics
            wanted = first_of_each(reference.lines, len(block))
            mics = reference.chosen(heard, mics, usable, wanted, STICKY if start else 1)
            is_live = live_samples(block[:, :kept], rate)
            old, sources = (reference.heard(sources, at, is_live) for at in (before, mics))
            if start:
                fade_from(old[:, : tiling.fade], sources)
            details = details._replace(ref_mic=reference.reported(mics))
        yield Block(sources, details)
        start += kept


def _tracked(sources: Separated, microphones: list[int]) -> Float[np.ndarray, "sources n"]:
    """One signal for each source, heard the same way in every block."""
    if sources.ndim == 2:
        return sources
    return sources[:, microphones].sum(1) / len(microphones) ** 0.5


def _separate_stretch(
    setup: Setup, options: Options, with_losses: bool, x: Samples, progress: Progress | None
) -> tuple[Separated, whole.Separation, list[int]]:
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
