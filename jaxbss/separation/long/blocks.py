"""The ways into a long separation. JAX is imported only when one starts."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.linalg.threads import one_blas_thread
from jaxbss.planning.checks import require_waveform
from jaxbss.planning.notes import warn_of
from jaxbss.planning.options import Options
from jaxbss.planning.plan import plan, require_rate
from jaxbss.planning.sources import InMemory, Source, spooled
from jaxbss.separation.long.tiling import Tiling, block_length

if TYPE_CHECKING:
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
        nullcontext(InMemory(whole, sample_rate)) if is_array else spooled(x, sample_rate) as source
    ):
        # The caller's own work between two blocks keeps its threads.
        next_block = one_blas_thread()(separate_blocks(source, chosen, progress=progress).__next__)
        for block in iter(next_block, None):
            warn_of(block.details.notes)
            yield block.sources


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
    from jaxbss.separation.long.stitching import stitched
    from jaxbss.separation.whole import separate_whole

    n_channels, n_samples, rate = source.n_channels, source.n_samples, source.sample_rate
    at_once = block_length(n_channels, n_samples, rate, options)
    tiling = Tiling.of(at_once, plan(n_channels, at_once, rate, options).n_sources)
    if at_once == n_samples:
        details = separate_whole(source.read(0, n_samples), rate, options, with_losses, progress)
        yield Block(np.asarray(details.sources), details)
    else:
        yield from map(Block._make, stitched(source, options, tiling, progress, with_losses))
