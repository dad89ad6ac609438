"""The stream of batches. Each depends only on the seed and its step, so a run resumes exactly."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from experiments.network import clips
from experiments.network.draws import colour
from experiments.network.examples import Example, example
from jaxbss.source.network.bands import N_BINS, to_bands

USES = 3  # of each example: mixing one costs half as much as learning from it


def batches(
    speech: Sequence[np.ndarray],
    noise: Sequence[np.ndarray],
    size: int,
    pool: int,
    seed: int,
    start: int,
) -> Iterator[list[Example]]:
    """Mixed from `pool` voices and as many backgrounds, of which the oldest give way to new."""

    def generator(stream: int, index: int) -> Generator:
        return np.random.default_rng([seed, stream, index])

    def pooled(stream: int, make: Callable[[Generator], clips.Clip]) -> Callable[[int], list]:
        clip = lru_cache(pool + 1)(lambda index: make(generator(stream, index)))
        return lambda first: [clip(index) for index in range(first, first + pool)]

    voices = pooled(0, lambda rng: clips.voice(rng, speech))
    backgrounds = pooled(1, lambda rng: clips.background(rng, speech, noise))
    gap = 1 + pool // 6  # steps between the uses of an example
    recent: deque[list[Example]] = deque(maxlen=gap * (USES - 1) + 1)
    for step in itertools.count(start):
        rng, sounds = generator(2, step), (voices(step), backgrounds(step // 2))
        recent.append([example(rng, *sounds) for _ in range(-(-size // USES))])
        if len(recent) == recent.maxlen:
            batch = [one for fresh in list(recent)[::gap] for one in fresh]
            yield [_recoloured(rng, one) for one in batch[:size]]


def _recoloured(rng: Generator, one: Example) -> Example:
    gain = to_bands(colour(rng, N_BINS, rng.normal(0, 4), 2)[:, None] ** 2).T
    return Example(*(np.asarray(power) * gain for power in one[:-1]), one.speaking)
