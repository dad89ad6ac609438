"""Fitting the classifiers of groups, on the groups that their own clustering leads to."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from experiments.diarization.classifiers import Cases, committee, of_one_scene, pooled
from experiments.diarization.labelling import Example
from jaxbss.talkers.diarization import people
from jaxbss.talkers.diarization.cues import N_SHARED_CUES, N_VOICE_CUES
from jaxbss.talkers.diarization.people import Groups, joins, summed
from jaxbss.talkers.diarization.record import Record

# The odds are the voice's plus the place's, so a sure voice outweighs a change of place. A third
# part sees both, for what that sum misses.
TOWERS = slice(N_VOICE_CUES + N_SHARED_CUES), slice(N_VOICE_CUES, None), slice(None)
STAGES = 12  # of one clustering, at which cases are taken
ENDS = (0.5, 0, -0.5, -1)  # log odds at which it may stop, for the threshold is chosen later
LONG = 6  # seconds: a wrong join of longer groups is no worse


def first_round(example: Example, seed: int) -> tuple[list, list]:
    return first_cases(example, np.random.default_rng(seed)), []


def later_round(record: Record, is_last: bool, example: Example, seed: int) -> tuple[list, list]:
    rng = np.random.default_rng([seed, is_last])
    found = [
        later_cases(one, record, rng) for one in (variants(example, rng) if is_last else [example])
    ]
    return [x for pairs, _ in found for x in pairs], [x for _, talkers in found for x in talkers]


def variants(example: Example, rng: Generator) -> Iterator[Example]:
    """The scene; and, for more endings to learn from, a part of its time or of its people."""
    yield example
    kind, pieces, truth = example
    if pieces.seconds.sum() > 10:
        start, stop = np.sort(rng.uniform(-0.3, 1.3, 2)) * pieces.spans.max()
        is_kept = (rng.random(truth.shape[1]) < 0.7)[truth.argmax(1)]
        for rows in ((start < pieces.spans[:, 0]) & (pieces.spans[:, 0] < stop), is_kept):
            if 2 < rows.sum() < len(rows):
                yield Example(kind, pieces.rows(rows), truth[rows])


def first_cases(example: Example, rng: Generator) -> list[Cases]:
    """Pairs of groups drawn at random from each talker's pieces, which need no classifier yet."""
    truth = example.truth
    labels = 4 * truth.argmax(1) + rng.choice(4, len(truth), p=[0.6, 0.25, 0.1, 0.05])
    alone = np.where(rng.random(len(truth)) < 0.2, -1 - np.arange(len(truth)), labels)
    groups = Groups.of(example.pieces, np.unique(alone, return_inverse=True)[1])
    return (
        of_one_scene([_pairs(groups, truth, *np.triu_indices(groups.size, 1))])
        if groups.size > 1
        else []
    )


def later_cases(example: Example, record: Record, rng: Generator) -> tuple[list, list]:
    """For `same_person` and for `is_talker`."""
    _, pieces, truth = example
    first = people.gathered(pieces, record)
    steps, pairs, talkers = list(joins(first, record.same_person)), [], []
    ends = [people.last_join(steps, record._replace(join_people=odds)) for odds in ENDS]
    end = ends[1]
    counts = np.geomspace(2, max(first.size, 2), STAGES).round()
    for index, step in enumerate(steps[: ends[-1] + 2]):
        if step.size not in counts and index < end - 2 and index not in ends:
            continue
        groups = first.regrouped(step.into)
        if groups.size > 1:
            a, b = np.triu_indices(groups.size, 1)
            odds = groups.odds(record.same_person)[a, b]
            rows = np.union1d(
                np.argsort(-odds)[: groups.size], rng.permutation(len(a))[: groups.size]
            )
            pairs.append(
                _pairs(groups, truth, a[rows], b[rows]).scaled(min(1, 6 / groups.size) ** 0.5)
            )
        if weight := ends.count(index) + (abs(index - end) == 1):
            talkers.append(_talkers(groups, truth, record).scaled(weight))
        if index == end:
            pairs.append(_pieces(groups, example).scaled(0.3))
    return of_one_scene(pairs), talkers


def with_classifiers(record: Record, cases: Sequence[tuple[list, list]], n_steps: int) -> Record:
    pairs, talkers = ([part for scene in cases for part in scene[k]] for k in range(2))
    same_person = committee(pooled(pairs), n_steps, TOWERS)
    is_talker = committee(pooled(talkers), n_steps // 3) if talkers else None
    return record._replace(same_person=same_person, is_talker=is_talker)


def _pairs(groups: Groups, truth: np.ndarray, a: np.ndarray, b: np.ndarray) -> Cases:
    mass = summed(truth, groups.members)
    owners, seconds = mass.argmax(1), mass.sum(1).clip(0, LONG)
    is_noise = np.minimum(owners[a], owners[b]) == truth.shape[1] - 1
    weights = np.minimum(seconds[a], seconds[b]) ** 0.75 * np.where(is_noise, 0.1, 1)
    return Cases(groups.pair_cues(a, b), owners[a] == owners[b], weights)


def _pieces(groups: Groups, example: Example) -> Cases:
    mass = summed(example.truth, groups.members)
    large = np.argsort(-mass.sum(1))[: mass.shape[1]]
    cues = people.piece_cues(example.pieces, groups, large)
    is_same = example.truth.argmax(1)[:, None] == mass.argmax(1)[large][None]
    weights = (example.pieces.seconds**0.75).repeat(len(large))
    return Cases(cues.reshape(len(weights), -1), is_same.ravel(), weights)


def _talkers(groups: Groups, truth: np.ndarray, record: Record) -> Cases:
    """A talker is the group that holds the most of someone, and mostly them."""
    mass = summed(truth, groups.members)
    owners = mass.argmax(1)
    is_talker = (owners < mass.shape[1] - 1) & (mass.argmax(0)[owners] == np.arange(len(mass)))
    return Cases(people.talker_cues(groups, record), is_talker, np.ones(len(mass)))
