"""Fit the decision whether a track has a sample's voice, for 1 to 200 voices.

The tracks are of the talkers who were kept back from the voice model. Those are too few for long
lists, so the talkers whom it learnt are among the absent too. Scenes are kept in the output folder.
"""

import argparse
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize
from scipy.special import expit

from experiments.keeping import digest
from experiments.synthesis.material import Material, read_folder
from experiments.voice import trials
from experiments.voice.corpus import read_corpus
from experiments.voice.trials import RATES, SAMPLES, Case, Trial
from jaxbss.io.formats import FileError
from jaxbss.talkers.naming import COUNTS, TOGETHER, Decision
from jaxbss.talkers.voice.embedding import load_voice_weights

SPEEDS = (0.9, 1.0, 1.1)  # each makes other people of the same few
FALSE_NAMES = 0.02  # of the tracks: a wrong name misleads more than a number does
ALIKE = 0.3  # the share of lists that are about all of one sex
CLOSE_CALL = 0.25  # the least cosine of a pair that the weights are fitted on
STRANGERS = 60  # that each conversation meets in short lists
TAIL = 0.95  # where learnt and new voices are compared: further out, one pair of people decides


class Pairs(NamedTuple):
    """Of a voice and a track at the same speed, since other speeds are too easily told apart."""

    evidence: np.ndarray
    is_same: np.ndarray
    is_learnt: np.ndarray


def drawn(
    kept: list[Case], learnt: list[Case], count: int, with_present: bool, rng: Generator
) -> Iterator[Trial]:
    """Short lists give few pairs, so several are cut from one draw of the absent."""
    for kind, rate in itertools.product(SAMPLES, RATES):
        pool = trials.samples_from([*kept, *learnt], kind, rate)
        for tracks in filter(None, (case.heard["track", rate] for case in kept)):
            absent = trials.strangers(tracks, pool, rng)
            if rng.random() < ALIKE and len(half := trials.alike(tracks, absent)) >= count:
                absent = half
            if with_present:
                yield Trial([*trials.present(tracks, pool, rng), *absent][:count], tracks)
            else:
                for first in range(0, max(STRANGERS - count, 0) + 1, count):
                    yield Trial(absent[first : first + count], tracks)


def pairs_of(found: Iterable[Trial]) -> Pairs:
    def rows(trial: Trial) -> Pairs:
        is_learnt = np.array([one.person.startswith("learnt") for one in trial.voices])
        counts = trial.same("speed")
        return Pairs(
            trial.evidence[counts], trial.same("person")[counts], is_learnt[counts.nonzero()[0]]
        )

    return Pairs(*map(np.concatenate, zip(*map(rows, found), strict=True)))


def fitted_weights(each: Sequence[Pairs]) -> np.ndarray:
    """Logistic regression, with an offset for each number of voices. The cosine's weight is 1."""
    evidence, is_same, _ = map(np.concatenate, zip(*each, strict=True))
    offsets = np.repeat(np.eye(len(each)), [len(one.is_same) for one in each], 0)
    is_close, spread = evidence[:, 0] > CLOSE_CALL, evidence.std(0)
    x = np.hstack([(evidence - evidence.mean(0)) / spread, offsets])[is_close]
    y = is_same[is_close]

    def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
        odds = x @ w
        return (np.logaddexp(0, odds) - y * odds).sum(), (expit(odds) - y) @ x

    weights = minimize(loss, np.zeros(x.shape[1]), jac=True).x[: len(spread)] / spread
    return (weights / weights[0]).round(3)


def fitted_thresholds(absent: Pairs, weights: np.ndarray, count: int) -> np.ndarray:
    """For one match alone, and for `TOGETHER`. Each voice gets its share of `FALSE_NAMES`.

    The model has learnt to keep its own talkers apart from others, so their scores are raised to
    those of voices that it does not know.
    """
    scores, is_learnt = absent.evidence @ weights, absent.is_learnt
    lag = np.quantile(scores[~is_learnt], TAIL) - np.quantile(scores[is_learnt], TAIL)
    # Over `count + 1`, since one voice or two cannot show what a corpus shares, and need a margin.
    shares = FALSE_NAMES / (count + 1) * np.array([1, TOGETHER])
    return np.quantile(scores + lag * is_learnt, 1 - shares)


def fitted(kept: list[Case], learnt: list[Case], seed: int) -> Decision:
    rng = np.random.default_rng(seed)

    def pairs(count: int, with_present: bool) -> Pairs:
        return pairs_of(drawn(kept, learnt, count, with_present, rng))

    weights = fitted_weights([pairs(count, True) for count in COUNTS])
    alone, together = np.transpose([fitted_thresholds(pairs(n, False), weights, n) for n in COUNTS])
    slope = round(float((alone - together).mean() / np.log(TOGETHER)), 3)
    return Decision(tuple(weights.tolist()), tuple(alone.round(3).tolist()), slope)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.voice.naming", description=__doc__)
    parser.add_argument("speech", type=Path, help="the voice model's training folder of adults")
    parser.add_argument("--noise", type=Path, required=True, help="a folder of noises")
    parser.add_argument("--out", type=Path, default=Path("results/naming"))
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args(arguments)
    folder = args.out / f"seed-{args.seed}-{digest(load_voice_weights())}"
    try:
        corpus, noises = read_corpus([args.speech]), read_folder(args.noise)
        often = list(itertools.product(SPEEDS, (0, 1))) * 3
        once = [(speed, at % 2) for at, speed in enumerate(SPEEDS)]
        kept = trials.cases(folder, "kept-0", Material(corpus.held_out, noises), often, args.seed)
        learnt = trials.cases(folder, "learnt-0", Material(corpus.learnt, noises), once, args.seed)
    except (FileError, OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(f"Set DECISION to {fitted(kept, learnt, args.seed)}.")


if __name__ == "__main__":
    main()
