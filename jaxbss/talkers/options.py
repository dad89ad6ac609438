"""The options of `find_talkers` and their checks, which need neither JAX nor NumPy."""

from typing import Any, Literal, NamedTuple

from jaxbss import limits
from jaxbss.notes import Keyword, Message
from jaxbss.options import (
    require_channels,
    require_count,
    require_rate,
    require_reference,
    require_seed,
)

SHORTEST_SECONDS = 0.25
LOWEST_RATE = 4000
DEFAULT_MODEL = "openai/whisper-base"  # the largest that a laptop runs well ahead of real time

Count = int | tuple[int, int] | None


class TalkerOptions(NamedTuple):
    n_talkers: Count = None
    ref_mic: int | Literal["best"] = "best"
    dry: bool = False
    seed: Any = 0

    @property
    def bounds(self) -> tuple[int, int]:
        """The least and the most talkers."""
        if self.n_talkers is None:
            return 0, limits.MAX_TALKERS
        given = self.n_talkers if isinstance(self.n_talkers, tuple | list) else [self.n_talkers] * 2
        for count in given:
            require_count("n_talkers", count, least=0, most=limits.MAX_TALKERS)
        if len(given) != 2 or given[0] > given[1]:
            raise ValueError(
                Message(
                    Keyword("n_talkers"),
                    f" must be a number, or the least and then the most, but got {self.n_talkers}",
                )
            )
        return int(given[0]), int(given[1])

    def check(self, n_channels: int, n_samples: int, sample_rate: float) -> None:
        """Raise `ValueError` for an option or a size that cannot be used."""
        if n_channels != 1:
            require_channels(n_channels)
        require_speech(n_samples, sample_rate)
        _ = self.bounds
        require_reference(self.ref_mic, n_channels, ("best",))
        if self.dry not in (True, False):
            raise ValueError(f"dry must be True or False, but got {self.dry!r}")
        require_seed(self.seed)


def require_speech_rate(sample_rate: float) -> None:
    require_rate(sample_rate)
    if sample_rate < LOWEST_RATE:
        raise ValueError(
            f"speech needs a sample rate of {LOWEST_RATE} Hz or more, but got {sample_rate:g}: "
            "give it in hertz, not kilohertz"
        )


def require_speech(n_samples: int, sample_rate: float) -> None:
    """Refuse a rate or a length that cannot hold a word."""
    require_speech_rate(sample_rate)
    if n_samples < (shortest := round(SHORTEST_SECONDS * sample_rate)):
        raise ValueError(
            f"the recording has {n_samples} samples, and the shortest usable length is "
            f"{shortest} samples ({SHORTEST_SECONDS} s)"
        )
