"""Choosing the thresholds, on scenes that the classifiers were not fitted to."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

from experiments.diarization.classifiers import Cases
from experiments.diarization.labelling import Example
from jaxbss.talkers.diarization import people
from jaxbss.talkers.diarization.people import joins, summed
from jaxbss.talkers.diarization.record import RANGES, Record

STEP = 0.5  # log odds
FINE_STEP = 0.05  # for one threshold alone, which is cheap
WRONG_JOINS = 0.1  # of places. A missed join is mostly made later, but a wrong one stays
# A wrong count costs as much as this share of the speech in the wrong track. Whoever is missed has
# mostly said little, and the speech of any other counts as misplaced already.
TOO_MANY, TOO_FEW = 0.4, 0.2


class Score(NamedTuple):
    kind: str
    surplus: int  # talkers found, less those that there are
    confusion: float  # the share of the speech that is not its talker's, and of noise that is


class Trial:
    """One scene under one pair of classifiers, with what no threshold changes worked out once."""

    def __init__(self, example: Example, record: Record) -> None:
        self.example, self.record = example, record
        self.groups = people.gathered(example.pieces, record)
        self.steps = list(joins(self.groups, record.same_person))
        self._verdicts: dict = {}

    def score(self, **thresholds: float) -> Score:
        (kind, pieces, truth), record = self.example, self.record._replace(**thresholds)
        end = people.last_join(self.steps, record)
        if end not in self._verdicts:
            groups = self.groups.regrouped(self.steps[end].into)
            odds = record.is_talker(people.talker_cues(groups, record))
            likely = np.flatnonzero(odds > RANGES["count_talker"][0])
            found = people.piece_odds(pieces, groups, likely, record)
            self._verdicts[end] = groups, likely, odds[likely], found
        groups, likely, odds, found = self._verdicts[end]
        kept = odds > record.count_talker
        owners = people.assigned(found[:, kept], groups.members[:, None] == likely[kept], record)
        speech = truth[:, :-1]
        table = summed(speech[owners >= 0], owners[owners >= 0])
        right = table[linear_sum_assignment(table, maximize=True)].sum()
        noise = (truth[:, -1] - speech.sum(1)).clip(0)[owners >= 0].sum()
        confusion = 1 - (right - noise) / speech.max(1).sum() if speech.size else 0
        return Score(kind, int(kept.sum()) - speech.shape[1], confusion)


def of_places(odds: np.ndarray, cases: Cases) -> float:
    """The least odds at which few joins are wrong."""
    for threshold in (grid := _grid("join_places")):
        weights = cases.weights * (odds > threshold)
        if weights @ (1 - cases.labels) <= WRONG_JOINS * weights.sum():
            return threshold
    return grid[-1]


def of_people(trials: Sequence[Trial]) -> dict[str, float]:
    """Two at a time. The costs are smoothed, since a dip that one step leaves is chance."""
    chosen: dict[str, float] = {}
    for names in (("join_people", "count_talker"), ("stay", "adopt")):
        grids = [_grid(name) for name in names]
        options = [chosen | dict(zip(names, values, strict=True)) for values in product(*grids)]
        costs = [_costs(trials, option).mean() for option in options]
        chosen = options[gaussian_filter(np.reshape(costs, [*map(len, grids)]), 0.7).argmin()]
    return _wariest(trials, chosen)


def _wariest(trials: Sequence[Trial], best: dict[str, float]) -> dict[str, float]:
    """The fewest talkers that cost under one standard error more than the best choice does.

    It is the rule of Breiman, Friedman, Olshen and Stone, "Classification and regression trees",
    1984. Real recordings hold more that passes for a talker than any simulation does.
    """
    least = _costs(trials, best)
    allowed = least.mean() + least.std() / np.sqrt(len(least))
    values = np.arange(RANGES["count_talker"][1], best["count_talker"], -FINE_STEP).round(2)
    options = [*(best | {"count_talker": value} for value in values.tolist()), best]
    return next(option for option in options if _costs(trials, option).mean() <= allowed)


def _costs(trials: Sequence[Trial], thresholds: dict[str, float]) -> np.ndarray:
    return np.array([_cost(trial.score(**thresholds)) for trial in trials])


def _cost(score: Score) -> float:
    return TOO_MANY * (score.surplus > 0) + TOO_FEW * (score.surplus < 0) + score.confusion


def _grid(name: str) -> list[float]:
    low, high = RANGES[name]
    return np.linspace(low, high, min(round((high - low) / STEP), 8) + 1).tolist()
