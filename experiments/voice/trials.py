"""Lists of voices, each with a conversation whose tracks are to be named from it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Bool, Float
from numpy.random import Generator

from experiments.keeping import kept
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis.material import Material
from experiments.voice.meetings import Clip, Party, meeting, parties
from jaxbss.signal.readers import InMemory
from jaxbss.talkers import naming
from jaxbss.talkers.naming import Voice
from jaxbss.talkers.voice.samples import samples_of

SAMPLES = ("close", "distant", "track")
RATES = (RATE, RATE // 2)


class Heard(NamedTuple):
    person: str
    party: frozenset[str]  # all who may sound in it
    speed: float
    half: int
    voice: Voice
    seconds: float  # of a track's turns


class Case(NamedTuple):
    kind: str
    heard: dict[tuple[str, int], list[Heard]]  # for each of `SAMPLES` and `RATES`


class Trial(NamedTuple):
    voices: list[Heard]
    tracks: list[Heard]

    @property
    def evidence(self) -> Float[np.ndarray, "voices talkers 4"]:
        return naming.evidence(*([one.voice for one in own] for own in self))

    def same(self, field: str) -> Bool[np.ndarray, "voices talkers"]:
        return np.equal.outer(*([getattr(one, field) for one in own] for own in self))


def cases(
    folder: Path, name: str, material: Material, rounds: Sequence[tuple[float, int]], seed: int
) -> list[Case]:
    """Of the talkers in the material's first folder. They are kept in `folder`."""
    key = list(name.encode())

    def case(index: int, party: Party) -> Case:
        made = meeting(material, party, np.random.default_rng([seed, index, *key]))
        everyone = frozenset(f"{name}-{k}" for k in party.people)

        def heard(kind: str, rate: int, k: int, clip: Clip, seconds: float = 0.0) -> Heard:
            (sample,) = samples_of(InMemory(soxr.resample(clip, RATE, rate)[None], rate))
            sounding = everyone if kind == "track" else frozenset([f"{name}-{k}"])
            voice = naming.voice_of(sample)
            return Heard(f"{name}-{k}", sounding, party.speed, party.half, voice, seconds)

        clips = zip(SAMPLES, (made.close.items(), made.distant.items(), made.tracks), strict=True)
        return Case(
            made.kind,
            {
                (kind, rate): [heard(kind, rate, *one) for one in own]
                for kind, own in clips
                for rate in RATES
            },
        )

    everyone = parties(len(material.voices[0]), rounds, np.random.default_rng([seed, *key]))
    return [
        kept(folder / f"{name}-{index}.pickle", lambda args=(index, party): case(*args))
        for index, party in enumerate(everyone)
    ]


def samples_from(known: Sequence[Case], kind: str, rate: int) -> list[Heard]:
    return [one for case in known for one in case.heard[kind, rate]]


def strangers(tracks: list[Heard], pool: list[Heard], rng: Generator) -> list[Heard]:
    """One sample of each voice that is absent, in any order, but those of the same speed first."""
    absent = [pool[k] for k in rng.permutation(len(pool)) if not pool[k].party & tracks[0].party]
    each = list({(one.person, one.speed): one for one in absent}.values())
    each = [each[k] for k in rng.permutation(len(each))]
    return sorted(each, key=lambda one: one.speed != tracks[0].speed)


def present(tracks: list[Heard], pool: list[Heard], rng: Generator) -> list[Heard]:
    """One sample of each who took part, from the other half of their recording."""
    _, party, speed, half, *_ = tracks[0]
    own = [one for one in pool if one.person in party and one.speed == speed and one.half != half]
    return list({own[k].person: own[k] for k in rng.permutation(len(own))}.values())


def alike(tracks: list[Heard], absent: list[Heard]) -> list[Heard]:
    """The half who are most like the talkers, much as a list of their own sex would be."""
    vectors = np.stack([one.voice.embedding for one in absent])
    centre = vectors.mean(0)
    axis = np.linalg.eigh(np.cov(vectors.T))[1][:, -1]
    side = np.sign(sum((one.voice.embedding - centre) @ axis for one in tracks))
    return [one for one, at in zip(absent, (vectors - centre) @ axis, strict=True) if at * side > 0]
