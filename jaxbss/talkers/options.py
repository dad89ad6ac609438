"""The options of `find_talkers` and their checks, which need no JAX."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss import limits
from jaxbss.io.names import checked_name
from jaxbss.limits import MAX_VOICES
from jaxbss.notes import Keyword, Message, errors_about
from jaxbss.options import (
    require_channels,
    require_count,
    require_rate,
    require_reference,
    require_seed,
)
from jaxbss.signal.checks import require_finite
from jaxbss.signal.readers import AudioReader, InMemory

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


# Samples of voices, as a user gives them, and their checks.

LONGEST = 60  # seconds: more tells no more of a voice


class Sample(NamedTuple):
    clip: Float[np.ndarray, " samples"]
    sample_rate: float


class Voice(NamedTuple):
    """All that is kept of a sample."""

    embedding: Float[np.ndarray, " size"]
    contrast: float  # decibels: noise and reverberation lower it
    is_narrow: bool  # whether it has no more than a telephone's band


def samples_in(voices: Any, sample_rate: float) -> Iterator[tuple[str, Sample]]:
    """From the clips that `find_talkers` takes. All are checked at once, but none is held."""
    if not isinstance(voices, Mapping):
        raise ValueError('voices must give a clip for each name, as in {"anna": clip}')

    def sample(name: str, clip: Any) -> Sample:
        with errors_about(f"the voice of {name}"):
            if (x := np.asarray(clip)).ndim != 1 or x.dtype.kind not in "fiu":
                raise ValueError(
                    f"expected real samples of one channel, (samples,), but got {x.dtype} "
                    f"{x.shape}: give one row, such as x[0] or a track of an earlier result"
                )
            return checked_sample(InMemory(x[None], sample_rate))

    names = checked_names(list(voices))
    for name, clip in zip(names, voices.values(), strict=True):
        sample(name, clip)
    return zip(names, map(sample, names, voices.values()), strict=True)


def checked_names(names: list[Any]) -> list[str]:
    if len(names) > MAX_VOICES:
        raise ValueError(f"got {len(names)} voices: give only those of the {MAX_VOICES} likeliest")
    checked = list(map(checked_name, names))
    if twice := [name for name in checked if checked.count(name) > 1]:
        raise ValueError(f"{twice[0]!r} has two voices: give one for each name, or join the clips")
    return checked


def checked_sample(reader: AudioReader) -> Sample:
    """From the channel that holds most."""
    require_speech(reader.n_samples, reader.sample_rate)
    sample = max(samples_of(reader), key=lambda one: np.square(one.clip, dtype=float).sum())
    if not len(sample.clip):
        raise ValueError("the clip is silent: give one in which the person speaks")
    return sample


def samples_of(reader: AudioReader) -> list[Sample]:
    """The loudest seconds of each channel, in their order, and none of its digital silence."""
    size = round(reader.sample_rate)

    def second(index: int) -> np.ndarray:
        x = reader.read(index * size, (index + 1) * size)
        require_finite(x, start=index * size)
        return x

    def sample(row: int, levels: np.ndarray) -> Sample:
        kept = np.sort(np.argsort(-levels, stable=True)[: min(LONGEST, np.count_nonzero(levels))])
        parts = [second(index)[row] for index in kept.tolist()]
        return Sample(np.concatenate([np.zeros(0, np.float32), *parts]), reader.sample_rate)

    levels = [second(index).var(1, np.float64) for index in range(-(-reader.n_samples // size))]
    return [sample(row, own) for row, own in enumerate(np.transpose(levels))]
