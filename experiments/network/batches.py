"""The stream of batches: drawn examples at first, and then mostly those of whole scenes.

Drawn examples are cheap, and teach what speech is. But a network that knows only those misjudges
what real filters give. The scenes' filters are fitted with the network's help, as it then stands.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from experiments.network import clips, scenes
from experiments.network.draws import colour
from experiments.network.examples import Example, example
from jaxbss.source.network.bands import N_BINS, to_bands
from jaxbss.source.network.layers import CHUNK, Weights

USES = 3  # of each drawn example: mixing one costs half as much as learning from it
STEPS_PER_SCENE = 3


class Settings(NamedTuple):
    steps: int = 9000
    batch: int = 12
    rate: float = 0.006
    pool: int = 180  # clips of voices, as many of backgrounds, and as many scenes
    seed: int = 0
    drawn: int = 3900  # steps before the scenes begin


def batches(
    speech: Sequence[np.ndarray],
    noise: Sequence[np.ndarray],
    settings: Settings,
    start: int,
    weights: Callable[[], Weights],
) -> Iterator[list[Example]]:
    """From pools in which the oldest give way to new."""
    size, pool, seed = settings.batch, settings.pool, settings.seed

    def generator(stream: int, index: int) -> Generator:
        return np.random.default_rng([seed, stream, index])

    def pooled(stream: int, make: Callable[[Generator], clips.Clip]) -> Callable[[int], list]:
        clip = lru_cache(pool + 1)(lambda index: make(generator(stream, index)))
        return lambda first: [clip(index) for index in range(first, first + pool)]

    voices = pooled(0, lambda rng: clips.voice(rng, speech))
    backgrounds = pooled(1, lambda rng: clips.background(rng, speech, noise))
    gap = 1 + pool // 6  # steps between the uses of an example
    recent: deque[list[Example]] = deque(maxlen=gap * (USES - 1) + 1)
    fitted: deque[list[Example]] = deque(maxlen=pool)
    for step in itertools.count(start):
        with_scenes = step >= settings.drawn + recent.maxlen - 1
        n_drawn, unfiltered = (-(-size // 4), 0.8) if with_scenes else (size, 0.25)
        rng, sounds = generator(2, step), (voices(step), backgrounds(step // 2))
        recent.append([example(rng, *sounds, unfiltered) for _ in range(-(-n_drawn // USES))])
        if len(recent) < recent.maxlen:
            continue
        batch = [one for fresh in list(recent)[::gap] for one in fresh][:n_drawn]
        if with_scenes:
            for _ in range((step % STEPS_PER_SCENE == 0) if fitted else pool // 5 + 1):
                fitted.append(list(scenes.examples(rng, speech, noise, weights())))
            choice = [one for scene in fitted for one in scene]
            batch += [
                _cropped(rng, choice[k]) for k in rng.integers(len(choice), size=size - n_drawn)
            ]
        yield [_recoloured(rng, one) for one in batch]


def _cropped(rng: Generator, one: Example) -> Example:
    start = rng.integers(len(one.speaking) - CHUNK + 1)
    return Example(*(part[start : start + CHUNK] for part in one))


def _recoloured(rng: Generator, one: Example) -> Example:
    gain = to_bands(colour(rng, N_BINS, rng.normal(0, 4), 2)[:, None] ** 2).T
    return Example(*(np.asarray(power) * gain for power in one[:-1]), one.speaking)
