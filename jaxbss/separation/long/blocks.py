"""The ways into a long separation. JAX is imported only when one starts."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.samples import spooled
from jaxbss.notes import warn_of
from jaxbss.options import Options, require_rate
from jaxbss.separation.plan import tiling_of
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.faults.scan import Scan, scan_channels
from jaxbss.signal.readers import AudioReader, InMemory
from jaxbss.threads import one_blas_thread

if TYPE_CHECKING:
    from jaxbss.kernels.arrays import Progress
    from jaxbss.separation.whole import Separation

Samples = Float[np.ndarray, "channels samples"]


class Block(NamedTuple):
    """The next stretch of every source, and how it was separated."""

    sources: Float[np.ndarray, "sources *microphones samples"]
    details: "Separation"


def separate_long(
    x: Samples | Iterable[Samples],
    sample_rate: float,
    *,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> Iterator[Float[np.ndarray, "sources *microphones samples"]]:
    """Separate a recording of any length, block by block, in bounded memory. It cannot be traced.

    Args:
        x: an array of (channels, samples), which may be a `numpy.memmap`; or an iterable of such
            blocks, of any lengths. Those are first copied to a temporary file, since the recording
            is read more than once.
        sample_rate: in hertz.
        progress: called with the fraction done.
        **options: those of `separate`.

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
    whole: Any = x
    if is_array := hasattr(whole, "shape") or not isinstance(whole, Iterable):
        require_waveform(whole := np.asarray(whole))
    with (
        nullcontext(InMemory(whole, sample_rate)) if is_array else spooled(x, sample_rate) as reader
    ):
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
    progress: "Progress | None" = None,
    with_losses: bool = False,
) -> Iterator[Block]:
    """Yield consecutive blocks that tile the recording.

    Nothing is warned of. A note about the recording comes once, in a block's `details.notes`.
    A `scan` saves reading ahead, if its blocks have the tiling's `scan_length`.
    """
    from jaxbss.separation.long.stitching import stitched
    from jaxbss.separation.reference import reference_of
    from jaxbss.separation.whole import separate_whole

    n_samples, rate = reader.n_samples, reader.sample_rate
    tiling = tiling_of(reader.n_channels, n_samples, rate, options)
    length = tiling.scan_length(n_samples)
    scan = scan if scan and scan.block_length == length else scan_channels(reader, length)
    # Sources at every microphone may need shorter blocks.
    settled = options._replace(ref_mic=reference_of(scan, options.ref_mic)[0].ref_mic)
    tiling = tiling_of(reader.n_channels, n_samples, rate, settled)
    if (length := tiling.scan_length(n_samples)) != scan.block_length:
        scan = scan_channels(reader, length, examine=False)._replace(report=scan.report)
    if length == n_samples:
        x = reader.read(0, n_samples)
        details = separate_whole(x, rate, options, with_losses, progress, scan=scan)
        yield Block(np.asarray(details.sources), details)
    else:
        yield from map(Block._make, stitched(reader, scan, options, tiling, progress, with_losses))
