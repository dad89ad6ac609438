"""Samples of voices, as a user gives them, and their checks, which need no JAX."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.names import checked_name
from jaxbss.limits import MAX_VOICES
from jaxbss.notes import errors_about
from jaxbss.signal.checks import require_finite
from jaxbss.signal.readers import AudioReader, InMemory
from jaxbss.talkers.options import require_speech

LONGEST = 60  # seconds: more tells no more of a voice
SILENT = "the clip is silent: give one in which the person speaks"


class Sample(NamedTuple):
    clip: Float[np.ndarray, " samples"]
    sample_rate: float


def samples_in(voices: Any, sample_rate: float) -> Iterator[tuple[str, Sample]]:
    """From the clips that `find_talkers` takes. All are checked first, but none is held."""
    if not isinstance(voices, Mapping):
        raise ValueError('voices must give a clip for each name, as in {"anna": clip}')

    def sample(name: str, clip: Any) -> Sample:
        with errors_about(f"the voice of {name}"):
            require_clip(x := np.asarray(clip), "fiu", " or a track of an earlier result")
            return checked_sample(InMemory(x[None], sample_rate))

    names = checked_names(list(voices))
    for name, clip in zip(names, voices.values(), strict=True):
        sample(name, clip)
    yield from zip(names, map(sample, names, voices.values()), strict=True)


def require_clip(x: Any, kinds: str, advice: str) -> None:
    """`kinds` are those of NumPy's types that will do."""
    if x.ndim != 1 or x.dtype.kind not in kinds:
        raise ValueError(
            f"expected real samples of one channel, (samples,), but got {x.dtype} {x.shape}: give "
            f"one row, such as x[0]{advice}"
        )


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
        raise ValueError(SILENT)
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
