"""Moving averages."""

from typing import Any

from jaxtyping import Float

from jaxbss.linalg.arrays import namespace
from jaxbss.linalg.numerics import total


def averaged(x: Float[Any, "*shape"], width: int, axis: int = -1) -> Float[Any, "*shape"]:
    """The mean over an odd number of neighbours, mirrored at the ends."""
    xp, length, axis = namespace(x), x.shape[axis], axis % x.ndim
    margins = [(width // 2,) * 2 if one == axis else (0, 0) for one in range(x.ndim)]
    padded, before = xp.pad(x, margins, "symmetric"), (slice(None),) * axis
    return total(padded[*before, k : k + length] for k in range(width)) * (1 / width)
