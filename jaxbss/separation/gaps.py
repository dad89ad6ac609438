"""Digital silence is cut out before a separation, and put back after it.

Sound stops dead at a gap, as it never does in a room. The frames at its edges are faint and fit no
filter, and every method gives faint frames the most weight.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.arrays import namespace
from jaxbss.kernels.numerics import pad_last

SHORTEST_SECONDS = 0.02
FEWEST_SAMPLES = 64


class Gaps(NamedTuple):
    """Stretches in which no channel changes. Codecs do not all hold silence at zero."""

    sound: Bool[Any, " samples"]
    places: Int[Any, " samples"]  # of each sample of sound, once the gaps are closed

    @classmethod
    def around(cls, sound: Bool[Any, " samples"]) -> "Gaps":
        return cls(sound, namespace(sound).maximum(sound.cumsum(dtype=np.int32) - 1, 0))

    @classmethod
    def of(cls, x: Float[Any, "channels samples"], sample_rate: float) -> "Gaps | None":
        """None if there are known to be none."""
        sound = sound_in(x, SHORTEST_SECONDS, sample_rate)
        return None if sound is None else cls.around(sound)

    def closed(self, x: Float[Any, "channels samples"]) -> Float[Any, "channels samples"]:
        """The sound, and then zeros."""
        if namespace(x) is np:
            return pad_last(x[:, self.sound], 0, int((~self.sound).sum()))
        return namespace(x).zeros_like(x).at[:, self.places].add(x * self.sound[None])

    def reopened(
        self,
        images: Float[Any, "sources microphones fewer_samples"],
        x: Float[Any, "microphones samples"],
    ) -> Float[Any, "sources microphones samples"]:
        """The sources share equally what the recording holds in a gap."""
        xp = namespace(images, x)
        return xp.where(self.sound[None, None], images[..., self.places], x[None] / len(images))


def sound_in(
    x: Float[Any, "channels samples"], seconds: float, sample_rate: float
) -> Bool[Any, " samples"] | None:
    """False where no channel changes for so many seconds; or None, if that is known not to be."""
    xp, least = namespace(x), max(round(seconds * sample_rate), FEWEST_SAMPLES)
    still = (x[:, 1:] == x[:, :-1]).all(0)
    if (still.sum() if xp is np else len(still)) < least - 1:
        return None
    starts = _window_sums(still, least - 1) == least - 1
    sound = _window_sums(pad_last(starts, least - 1, least - 1), least) == 0
    return None if xp is np and sound.all() else sound


def _window_sums(flags: Bool[Any, " n"], length: int) -> Int[Any, " n-length+1"]:
    running = pad_last(flags.cumsum(dtype=np.int32), 1, 0)
    return running[length:] - running[:-length]
