"""Separation of a recording of any length, block by block."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from jaxbss.separation import Separation


class Block(NamedTuple):
    """The next stretch of every source, and how it was separated."""

    sources: Float[np.ndarray, "sources samples"]
    details: "Separation"


def block_length(n_channels: int, n_samples: int, sample_rate: int, **options: Any) -> int:
    """The most samples that `separate_blocks` separates at once. Does not import JAX."""
    return n_samples


def separate_blocks(
    read: Callable[[int, int], Float[np.ndarray, "channels samples"]],
    n_samples: int,
    sample_rate: int,
    *,
    progress: Callable[[float], None] | None = None,
    with_losses: bool = False,
    **options: Any,
) -> Iterator[Block]:
    """Yield consecutive blocks that tile the recording; `read(start, stop)` gives its samples."""
    from jaxbss.separation import separate_with_details

    details = separate_with_details(
        read(0, n_samples), sample_rate, progress=progress, with_losses=with_losses, **options
    )
    yield Block(np.asarray(details.sources), details)
