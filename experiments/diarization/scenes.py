"""Seeded recordings of all the kinds that the diarization must get right."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator

from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis import dialogue, noises, sounds, staging
from experiments.synthesis.acoustics import Room
from experiments.synthesis.draws import amplitude, levelled, log_uniform
from experiments.synthesis.material import Material
from jaxbss.kernels.numerics import unit

# Each kind, and how often it comes.
KINDS = {
    "table": 16,  # one device among people who sit
    "bench": 5,  # side by side
    "restless": 15,  # they change seats or walk
    "close": 5,  # a microphone for each, or for some
    "call": 2,  # the same with no bleed, and perhaps gated
    "at once": 22,
    "alone": 20,  # one person, often walking or in heavy noise
    "mono": 12,
    "nobody": 14,  # few of these hold anything that passes for speech
}
# The same for clips of a few seconds, which are cheap and hold the closest calls.
CLIP_KINDS = {"at once": 44, "alone": 18, "close": 16, "table": 12, "mono": 6, "nobody": 4}
PUBLIC_KINDS = {"alone": 50, "at once": 25, "table": 15, "nobody": 10}  # in a street or a café
LIVELY = 0.5  # the share with changes of tone and stray sounds
CODED = 0.3  # the share of the stereo clips that a lossy codec has been through


class Scene(NamedTuple):
    kind: str
    images: Float[np.ndarray, "talkers channels samples"]
    mixture: Float[np.ndarray, "channels samples"]
    speaking: Bool[np.ndarray, "talkers steps"]  # every 10 ms


def scene(material: Material, seed: int, index: int, kind: str | None = None) -> Scene:
    rng, life = np.random.default_rng([seed, index]), np.random.default_rng([seed, index, 1])
    drawn = staging.draw_kind(KINDS, rng)
    count, seconds = _size(kind := kind or drawn, rng)
    script = dialogue.at_once if kind == "at once" else dialogue.conversation
    dry = script(staging.draw_voices(material, max(count, 1), rng), seconds * RATE, rng)[:count]
    has_intro = rng.random() < (0.7 if kind == "nobody" else 0.15 * (seconds > 25))
    dry[:, : has_intro * 7 * RATE] = 0
    return staged(material, kind, dry, rng, life, has_intro)


def clip(material: Material, seed: int, index: int, in_public: bool = False) -> Scene:
    """A few seconds from amid a recording, so someone may say no more than a word."""
    rng = np.random.default_rng([seed, index, 2 + in_public])
    kind = staging.draw_kind(PUBLIC_KINDS if in_public else CLIP_KINDS, rng)
    seconds = rng.integers(3 - in_public, 11)
    count = {"nobody": 0, "alone": 1}.get(kind, rng.choice([2, 3, 4], p=[0.6, 0.3, 0.1]))
    voices = staging.draw_voices(material, max(count, 1), rng)
    if kind == "at once":
        dry = dialogue.at_once(voices, max(seconds, 2 * count) * RATE, rng)
    else:
        dry = dialogue.conversation(voices, 60 * RATE, rng)[:count, 20 * RATE :][
            :, : seconds * RATE
        ]
    made = staged(material, kind, dry, rng, rng, in_public=in_public)
    if len(made.mixture) == 2 and rng.random() < CODED:
        return made._replace(mixture=sounds.through_codec(rng, made.mixture.T, least=0.3).T)
    return made


def clip_in_public(material: Material, seed: int, index: int) -> Scene:
    return clip(material, seed, index, in_public=True)


def utterance(material: Material, seed: int, index: int) -> Scene:
    """A command or a short sentence, recorded by itself, and mostly in public."""
    rng = np.random.default_rng([seed, index, 5])
    dry = np.zeros((1, rng.integers(1, 4) * RATE), np.float32)
    said = dialogue.at_once(
        staging.draw_voices(material, 1, rng), int(dry.size * rng.uniform(0.5, 1)), rng
    )
    dry[:, rng.integers(dry.size - said.size + 1) :][:, : said.size] = said
    return staged(material, "alone", dry, rng, rng, in_public=rng.random() < 0.7)


def exchange(material: Material, seed: int, index: int) -> Scene:
    """People who move into each other's very seats, so that only their voices tell them apart."""
    rng = np.random.default_rng([seed, index, 6])
    voices = staging.draw_voices(material, rng.choice([2, 3], p=[0.7, 0.3]), rng)
    dry = dialogue.conversation(voices, rng.integers(8, 15) * len(voices) * RATE, rng)
    return staged(material, "exchange", dry, rng, rng)


def extreme(material: Material, seed: int, index: int) -> Scene:
    """Many who all talk at once; or one who holds the floor, and listeners who put in a word."""
    rng = np.random.default_rng([seed, index, 4])
    n_samples = rng.integers(12, 33) * RATE
    if index % 2:
        voices = staging.draw_voices(material, rng.choice([2, 3], p=[0.75, 0.25]), rng)
        return staged(material, "lecture", dialogue.lecture(voices, n_samples, rng), rng, rng)
    voices = staging.draw_voices(material, rng.choice([3, 4, 5], p=[0.35, 0.55, 0.1]), rng)
    return staged(material, "crowd", dialogue.at_once(voices, n_samples, rng), rng, rng)


def staged(
    material: Material,
    kind: str,
    dry: np.ndarray,
    rng: Generator,
    life: Generator,
    has_intro: bool = False,
    in_public: bool = False,
) -> Scene:
    """In a room, with its noises. `life` draws the changes of tone and the stray sounds."""
    dry, seconds = dry[dialogue.speaking(dry).sum(1) > 20], dry.shape[1] // RATE
    kind = kind if len(dry) else "nobody"
    is_lively = life.random() < LIVELY and kind not in ("nobody", "call") and len(dry) > 0
    dry = np.stack([dialogue.expressive(x, life) for x in dry]) if is_lively else dry
    seats = staging.draw_seats(kind, len(dry) + 1, rng)
    room = Room(rng, *staging.draw_microphones(kind, seats[:-1], rng))
    images = np.zeros((len(dry), len(room.mics), dry.shape[1]), np.float32)
    for image, x, path in zip(
        images, dry, staging.draw_paths(kind, seats, seconds, rng), strict=True
    ):
        image[:] = room.heard(x * amplitude(rng.normal(0, 3)), path)
    if kind == "call":
        images *= np.eye(len(dry), len(room.mics), dtype=np.float32)[..., None]
    speaking = dialogue.speaking(dry)
    level = images.sum(0).std() / np.sqrt(speaking.any(0).mean()) if len(dry) else 1
    rest = staging.draw_background(material, room, dry.shape[1], rng) * amplitude(-_snr(kind, rng))
    if is_lively:
        rest += _strays(material, room, dry.shape[1], life) * (0.2 if kind == "close" else 1)
    if in_public:
        rest = rest / 2 + _bustle(material, room, dry.shape[1], rng)
    if has_intro:
        tune = np.resize(noises.music(rng), dry.shape[1])
        tune[6 * RATE :] = 0
        music = room.heard(tune, lambda _: (seats[-1], np.zeros(3)))
        rest += music * amplitude(rng.uniform(-8, 3)) / (music[:, : 6 * RATE].std() + 1e-9)
    if kind == "call" and rng.random() < 0.6:
        rest *= abs(images.sum(0)) > 1e-4 * level
    *images, rest = staging.recorded(np.concatenate([images / level, rest[None]]), rng)
    images = np.reshape(np.float32(images), (len(dry), *rest.shape))
    return Scene(kind, images, images.sum(0) + rest, speaking)


def _size(kind: str, rng: Generator) -> tuple[int, int]:
    """Talkers and seconds."""
    if kind in ("nobody", "alone"):
        return int(kind == "alone"), round(log_uniform(rng, 2, 60 if kind == "alone" else 20))
    if kind == "at once":
        return rng.choice([2, 3, 4], p=[0.6, 0.27, 0.13]), round(log_uniform(rng, 4, 36))
    counts = {"table": (2, 2, 3, 3, 4, 4, 5, 6, 7, 10), "mono": (1, 1, 2, 2, 2, 3, 3, 4, 5)}
    count = rng.choice(counts.get(kind, (2, 2, 3, 3, 4)))
    shortest = 4 if rng.random() < 0.2 and kind != "restless" else 13
    return count, round(log_uniform(rng, shortest * count, 60 + 20 * count))


def _snr(kind: str, rng: Generator) -> float:
    heavy = {"alone": 0.5, "at once": 0.4, "close": 0, "call": 0}.get(kind, 0.1)
    return rng.uniform(-2, 10) if rng.random() < heavy else rng.uniform(10 if heavy else 20, 38)


def _bustle(material: Material, room: Room, n_samples: int, rng: Generator) -> np.ndarray:
    """Loud noises, and often a bystander who talks on, further away and far fainter."""
    sound = staging.draw_background(material, room, n_samples, rng) * amplitude(-rng.uniform(2, 14))
    spots = rng.uniform(1.5, 3.5, (2, 1)) * unit(rng.normal(size=(2, 3)) * [1, 1, 0.2])
    if rng.random() < 0.5:
        crockery = np.resize(noises.clatter(rng), n_samples)
        heard = room.heard(crockery, lambda _: (spots[0], np.zeros(3)))
        sound += levelled(heard) * amplitude(-rng.uniform(0, 12))
    if rng.random() < 0.4:
        words = dialogue.at_once(staging.draw_voices(material, 1, rng), n_samples, rng)[0]
        heard = room.heard(words, lambda _: (spots[1], np.zeros(3)))
        sound += levelled(heard) * amplitude(-rng.uniform(11, 22))
    return sound


def _strays(material: Material, room: Room, n_samples: int, rng: Generator) -> np.ndarray:
    """Short sounds like speech, each from a spot of its own, a little fainter than the talk."""
    sound = np.zeros((len(room.mics), n_samples + 3 * RATE), np.float32)
    for start in rng.integers(n_samples, size=rng.poisson(0.6 + 0.05 * n_samples / RATE)):
        folder = material.voices[rng.integers(len(material.voices))]
        x = dialogue.stray(np.float32(folder[rng.integers(len(folder))][: 30 * RATE]), rng)
        spot = rng.uniform(-3, 3, 3) * [1, 1, 0.3], np.zeros(3)
        heard = room.heard(np.pad(x, (0, RATE // 2)), lambda _, spot=spot: spot)
        sound[:, start : start + heard.shape[1]] += levelled(heard) * amplitude(
            rng.uniform(-16, -3)
        )
    return sound[:, :n_samples]
