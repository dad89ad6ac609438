"""Simulated conversations, with the tracks of `find_talkers` and samples of those who took part."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from numpy.random import Generator

import jaxbss
from experiments.diarization.scenes import Scene, staged
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis import dialogue, staging
from experiments.synthesis.draws import log_uniform
from experiments.synthesis.material import Material

KINDS = {"table": 5, "bench": 1, "restless": 1, "close": 1, "mono": 2, "studio": 3}
SIZES = (3, 2, 4, 1, 5, 3, 2, 4)  # people in one conversation after another

Clip = Float[np.ndarray, " samples"]


class Party(NamedTuple):
    people: list[int]
    speed: float
    half: int  # of each talker's recording, so that no sample holds the words of a scene


class Meeting(NamedTuple):
    kind: str
    tracks: list[tuple[int, Clip, float]]  # whose it mostly is, and the seconds of their turns
    close: dict[int, Clip]  # as each person was recorded
    distant: dict[int, Clip]  # at the first microphone, in the noise


def parties(n_people: int, rounds: Sequence[tuple[float, int]], rng: Generator) -> list[Party]:
    """In each round, of one speed and one half, everyone is in one conversation."""
    ends = np.cumsum(np.resize(SIZES, n_people))
    return [
        Party(people.tolist(), speed, half)
        for speed, half in rounds
        for people in np.split(rng.permutation(n_people), ends[ends < n_people])
    ]


def meeting(material: Material, party: Party, rng: Generator) -> Meeting:
    """Of the talkers in the material's first folder. `find_talkers` is told nothing."""
    halves = [np.array_split(material.voices[0][k], 2)[party.half] for k in party.people]
    starts = (rng.integers(max(len(x) - 30 * RATE, 1)) for x in halves)
    parts = (np.float32(x[at:][: 30 * RATE]) for x, at in zip(halves, starts, strict=True))
    speech = [soxr.resample(x, party.speed, 1) for x in parts]
    seconds = round(log_uniform(rng, 4, 13)) * len(speech)
    dry = dialogue.conversation(speech, seconds * RATE, rng)
    speaks = np.flatnonzero(dialogue.speaking(dry).sum(1) > 50)
    scene = _scene(material, dry[speaks], rng)
    with warnings.catch_warnings(action="ignore", category=jaxbss.SeparationWarning):
        found = jaxbss.find_talkers(scene.mixture, RATE)
    people, tracks = [party.people[k] for k in speaks], []
    for row, (x, microphone) in enumerate(zip(found.signals, found.microphones, strict=True)):
        spoken = sum(one.end - one.start for one in found.segments if one.talker == row)
        tracks.append((people[(scene.images[:, microphone] @ x).argmax()], x, spoken))
    noise = scene.mixture[0] - scene.images[:, 0].sum(0)
    pairs = zip(scene.images[:, 0] + noise, scene.speaking, strict=True)
    distant = [x.reshape(len(flags), -1)[flags].ravel() for x, flags in pairs]

    def samples(clips: Sequence[Clip]) -> dict[int, Clip]:
        cut = (x[: int(log_uniform(rng, 4, 16) * RATE)] for x in clips)
        return dict(zip(people, cut, strict=True))

    return Meeting(scene.kind, tracks, samples([speech[k] for k in speaks]), samples(distant))


def _scene(material: Material, dry: dialogue.Dry, rng: Generator) -> Scene:
    """A studio has no room and no noise, and one channel."""
    if (kind := staging.draw_kind(KINDS, rng)) == "studio":
        return Scene(kind, 0.05 * dry[:, None], 0.05 * dry.sum(0)[None], dialogue.speaking(dry))
    return staged(material, kind if len(dry) > 1 else "alone", dry, rng, rng)
