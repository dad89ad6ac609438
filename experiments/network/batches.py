"""The stream of batches. Each holds talkers of scenes, their microphones, and imitations.

Imitations are cheap and endless, and teach what speech is. But a network that knows only those
misjudges what real filters give.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from experiments.network import clips
from experiments.network.imitations import imitation
from experiments.network.losses import Example
from experiments.network.passes import Clip, Single
from experiments.network.scenes import Scene, interlude
from experiments.synthesis.draws import colour
from experiments.synthesis.material import Material
from jaxbss.talkers.network.bands import HOP_LENGTH, N_BANDS, N_BINS, N_CUES, N_FFT, to_bands
from jaxbss.talkers.network.masks import CHUNK

USES = 3  # of each imitation: mixing one costs half as much as learning from it
GROWING = 0.5  # the share of the steps during which new scenes arrive
# Interludes keep it from taking any near, clear sound for a voice.
INTERLUDE_STEPS = 6  # between one new interlude and the next
NO_CUES = np.zeros((N_CUES, N_BANDS, CHUNK), np.float32)


class Settings(NamedTuple):
    steps: int = 6100
    batch: int = 3  # examples of each of the three kinds
    rate: float = 0.004
    pool: int = 180  # clips of voices for the imitations, and as many of backgrounds
    seed: int = 0
    scenes: int = 2400
    end_to_end: bool = True  # whether the gradient passes through the beamformer


def batches(
    material: Material, scene: Callable[[int], Scene], settings: Settings, start: int
) -> Iterator[list[Clip | Single]]:
    """A step needs only the scenes up to its share of them, so the rest can be made meanwhile."""
    imitations = _imitations(material, settings, start)

    @lru_cache(settings.pool + 1)
    def interlude_at(index: int) -> Scene:
        return interlude(material, np.random.default_rng([settings.seed, 6, index]))

    for step, imitated in zip(itertools.count(start), imitations):
        rng = np.random.default_rng([settings.seed, 4, step])
        batch: list[Clip | Single] = [Single(one, NO_CUES, _colour(rng)) for one in imitated]
        grown = min(1, 0.01 + step / settings.steps / GROWING)
        # The newest come most often while scenes arrive, so that all are used about as much.
        places = grown * rng.random(settings.batch) ** (0.25 if grown < 1 else 1)
        for one in map(scene, np.int32(places * settings.scenes).tolist()):
            batch += [_microphones(one, rng), *([_clip(one, rng)] if one.talkers else [])]
        chosen = step // INTERLUDE_STEPS + rng.integers(settings.pool, size=2)
        yield batch + [_microphones(interlude_at(index), rng) for index in chosen.tolist()]


def _imitations(material: Material, settings: Settings, start: int) -> Iterator[list[Example]]:
    """From pools in which the oldest give way to new."""
    size, pool, seed = settings.batch, settings.pool, settings.seed
    speech = [x for folder in material.voices for x in folder]

    def pooled(stream: int, make: Callable[[Generator], clips.Clip]) -> Callable[[int], list]:
        clip = lru_cache(pool + 1)(lambda index: make(np.random.default_rng([seed, stream, index])))
        return lambda first: [clip(index) for index in range(first, first + pool)]

    voices = pooled(
        0, lambda rng: clips.voice(rng, material.voices[rng.integers(len(material.voices))])
    )
    backgrounds = pooled(1, lambda rng: clips.background(rng, speech, material.noises))
    gap = 1 + pool // 6  # steps between the uses of an example
    recent: deque[list[Example]] = deque(maxlen=gap * (USES - 1) + 1)
    for step in itertools.count(start):
        rng, sounds = (
            np.random.default_rng([seed, 2, step]),
            (voices(step // 2), backgrounds(step // 3)),
        )
        recent.append([imitation(rng, *sounds, unfiltered=0.5) for _ in range(-(-size // USES))])
        if len(recent) == recent.maxlen:
            yield [one for fresh in list(recent)[::gap] for one in fresh][:size]


def _microphones(scene: Scene, rng: Generator) -> Single:
    start = rng.integers(len(scene.unfiltered.speaking) - CHUNK + 1)
    example = Example(*(part[start : start + CHUNK] for part in scene.unfiltered))
    cues = NO_CUES if scene.cues is None else scene.cues[..., start : start + CHUNK]
    return Single(example, cues, _colour(rng))


def _clip(scene: Scene, rng: Generator) -> Clip:
    """MVDR needs two chunks to be fitted on. A quiet room needs no MVDR."""
    signals, speaking, mic = scene.talkers[rng.integers(len(scene.talkers))]
    is_quiet = scene.quietness == 1
    n_frames = CHUNK if is_quiet else 2 * CHUNK
    start = rng.integers(len(speaking) - n_frames + 1)
    span = slice(start * HOP_LENGTH, (start + n_frames + 1) * HOP_LENGTH - N_FFT)
    x, mic = (scene.mixture[[mic]], 0) if is_quiet else (scene.mixture, mic)
    label, quietness = speaking[start : start + n_frames], np.float32(scene.quietness)
    return Clip(x[:, span], np.int32(mic), signals[:, span], label, quietness, _colour(rng))


def _colour(rng: Generator) -> np.ndarray:
    return to_bands(colour(rng, N_BINS, rng.normal(0, 4), 2)[:, None] ** 2)[:, 0]
