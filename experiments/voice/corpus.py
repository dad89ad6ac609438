"""The talkers to learn from, and those kept back for fitting what uses the model."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from experiments.synthesis.material import read_folder, without_silences
from jaxbss.talkers.network.bands import SAMPLE_RATE

# A model is too sure of the voices that it has learnt, so thresholds need voices that it has not.
HELD_OUT, ENOUGH_SECONDS = 12, 30


class Corpus(NamedTuple):
    """One recording for each talker, in a list for each folder."""

    learnt: list[list[np.ndarray]]
    held_out: list[list[np.ndarray]]


def read_corpus(folders: Sequence[Path]) -> Corpus:
    """Each folder keeps back its shortest recordings that are long enough for a conversation."""
    corpus = Corpus([], [])
    for talkers in map(read_folder, folders):
        by_length = sorted(range(len(talkers)), key=lambda k: len(talkers[k]))
        long = [k for k in by_length if len(talkers[k]) >= ENOUGH_SECONDS * SAMPLE_RATE]
        kept = long[: min(HELD_OUT, len(long) // 3)]
        corpus.learnt.append([without_silences(x) for k, x in enumerate(talkers) if k not in kept])
        corpus.held_out.append([without_silences(talkers[k]) for k in kept])
    return corpus


def draw_talkers(rng: Generator, folders: Sequence[Sequence[np.ndarray]], count: int) -> np.ndarray:
    """Different talkers, numbered through all folders, which are equally likely.

    Long recordings come more often, but not so much that they drown the variety of the short.
    """
    odds = [np.array([len(x) for x in folder]) ** 0.4 for folder in folders if len(folder)]
    chances = np.concatenate([one / one.sum() for one in odds]) / len(odds)
    return rng.choice(len(chances), count, replace=False, p=chances)
