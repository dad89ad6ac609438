"""The options of `find_talkers` and their checks, which need no JAX."""

from typing import Any, Literal, NamedTuple

from jaxbss.planning import limits
from jaxbss.planning.options import require_channels, require_count, require_reference, require_seed
from jaxbss.planning.plan import require_rate

SHORTEST_SECONDS = 0.25
LOWEST_RATE = 4000


class TalkerOptions(NamedTuple):
    n_talkers: int | None = None
    ref_mic: int | Literal["best"] = "best"
    dry: bool = False
    seed: Any = 0

    def check(self, n_channels: int, n_samples: int, sample_rate: float) -> None:
        """Raise `ValueError` for an option or a size that cannot be used."""
        require_channels(n_channels)
        require_rate(sample_rate)
        if sample_rate < LOWEST_RATE:
            raise ValueError(
                f"speech needs a sample rate of {LOWEST_RATE} Hz or more, but got {sample_rate:g}: "
                "give it in hertz, not kilohertz"
            )
        if n_samples < (shortest := round(SHORTEST_SECONDS * sample_rate)):
            raise ValueError(
                f"the recording has {n_samples} samples, and the shortest usable length is "
                f"{shortest} samples ({SHORTEST_SECONDS} s)"
            )
        if self.n_talkers is not None:
            require_count("n_talkers", self.n_talkers, least=0, most=limits.MAX_TALKERS)
        require_reference(self.ref_mic, n_channels, ("best",))
        if self.dry not in (True, False):
            raise ValueError(f"dry must be True or False, but got {self.dry!r}")
        require_seed(self.seed)
