"""The voice model's equal error rate on unseen talkers, beside Resemblyzer's on the same pieces."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

import jaxbss
from experiments.intervals import Interval
from experiments.markdown import table
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis.acoustics import Room, device
from experiments.synthesis.draws import amplitude, levelled, stretch_of
from experiments.synthesis.material import read_folder
from experiments.voice.corpus import without_silences
from jaxbss.kernels.numerics import abs2, share, unit
from jaxbss.signal.transform import analyse, synthesise

SECONDS, MOST_PIECES = (1, 2, 5), 4
FRAME = 1024, 256
GROUPS = 12  # a rate moves in steps, which leaving out one talker at a time would magnify


def heard(
    x: np.ndarray, rival: np.ndarray, noise: np.ndarray, rng: Generator
) -> dict[str, np.ndarray]:
    """A piece in a room of its own: alone at a microphone, and under a rival through MVDR."""
    room = Room(rng, *device(rng, rng.choice([2, 4])))
    angles = rng.uniform(0, 2 * np.pi) + np.array([0, rng.uniform(1, 5)])
    ways = np.stack([np.cos(angles), np.sin(angles), [0.3, 0.3]], 1)
    poses = zip(ways * rng.uniform(0.6, 1.8, (2, 1)), -ways / 4, strict=True)
    own, other = (
        levelled(room.heard(sound, lambda _, pose=pose: pose))
        for sound, pose in zip((x, rival), poses, strict=True)
    )
    around = levelled(room.from_all_sides(noise, rng)) * amplitude(-rng.uniform(10, 25))
    parts = analyse(np.stack([own, other * amplitude(-rng.uniform(0, 10)), around]), *FRAME)
    Y = np.asarray(jaxbss.beamform(parts.sum(0), share(abs2(parts[:, 0]))[:1]))[0]
    return {
        "clean": x,
        "distant microphone": own[0] + around[0],
        "beamformer": synthesise(Y, *FRAME, len(x)),
    }


def pieces(
    talkers: Sequence[np.ndarray], noises: Sequence[np.ndarray], seconds: int, rng: Generator
) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """No two of them share any sound."""
    length = seconds * RATE
    for talker, x in enumerate(talkers):
        for index in rng.permutation(len(x) // length)[:MOST_PIECES]:
            rival = talkers[(talker + rng.integers(1, len(talkers))) % len(talkers)]
            others = (
                np.float32(stretch_of(rng, y, length))
                for y in (rival, noises[rng.integers(len(noises))])
            )
            yield talker, heard(levelled(np.float32(x[index * length :][:length])), *others, rng)


def equal_error_rate(vectors: np.ndarray, talkers: np.ndarray) -> float:
    """Over all pairs, by their cosine."""
    a, b = np.triu_indices(len(talkers), 1)
    is_same = (talkers[a] == talkers[b])[np.argsort((unit(vectors) @ unit(vectors).T)[a, b])]
    missed, false = np.cumsum(is_same) / is_same.sum(), 1 - np.cumsum(~is_same) / (~is_same).sum()
    return float((missed + false)[abs(missed - false).argmin()] / 2)


def with_interval(vectors: np.ndarray, talkers: np.ndarray) -> Interval:
    """By a jackknife over groups of talkers, since pairs that share one are not independent."""
    whole, groups = equal_error_rate(vectors, talkers), talkers % GROUPS
    rests = (groups != group for group in np.unique(groups))
    rates = np.array([equal_error_rate(vectors[rest], talkers[rest]) for rest in rests])
    return Interval.of(whole + (len(rates) - 1) * (rates.mean() - rates))


@cache
def resemblyzer() -> Any:
    from resemblyzer import VoiceEncoder

    return VoiceEncoder("cpu", verbose=False)


def at_its_level(x: np.ndarray) -> np.ndarray:
    """−30 dB, which Resemblyzer was trained at."""
    return levelled(x) * amplitude(-30)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.voice.errors", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder with a file for each talker")
    parser.add_argument("noise", type=Path, help="a folder of noises")
    args = parser.parse_args()
    talkers, noises = [*map(without_silences, read_folder(args.speech))], read_folder(args.noise)
    models = {
        "jaxbss": lambda x: jaxbss.embed_voice(x, RATE),
        "Resemblyzer": lambda x: resemblyzer().embed_utterance(at_its_level(x)),
    }
    rows = []
    for seconds in SECONDS:
        owners, sounds = zip(
            *pieces(talkers, noises, seconds, np.random.default_rng(seconds)), strict=True
        )
        for kind in sounds[0]:
            vectors = (np.array([embed(one[kind]) for one in sounds]) for embed in models.values())
            rates = (with_interval(one, np.array(owners)).plus_minus(".1%") for one in vectors)
            rows.append((kind, seconds, len(owners), *rates))
            print(*rows[-1], file=sys.stderr, flush=True)
    print(table(["sound", "seconds", "pieces", *models], sorted(rows)))


if __name__ == "__main__":
    main()
