"""From a recording's pieces to its people, by agglomerative clustering on a classifier's odds."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.arrays import in_blocks
from jaxbss.talkers.diarization import cues
from jaxbss.talkers.diarization.pieces import Pieces
from jaxbss.talkers.diarization.record import Classifier, Record
from jaxbss.talkers.gss import FRAMES
from jaxbss.talkers.presence import vad_frames

BATCH = 400  # pieces, of about 7 minutes, that are compared at once
PAIRS = 2048  # that are classified at once; all of a batch's would take a gigabyte
NOBODY = -1
SURELY = 3.0  # log odds: a join that later pieces could hardly speak against
MOST_OPEN = 150  # groups that are carried from one batch to the next; the work grows as its square
WORD = 0.15  # seconds: the least that one lasts
DENSE = 0.4  # of a window: instruments and noises seldom pass for speech for so much of the time
FURTHER = 14  # joins that may be undone to reach a count that was given

Owners = Int[np.ndarray, " pieces"]


class Groups(NamedTuple):
    members: Int[np.ndarray, " pieces"]  # the group of each piece that has been added
    sums: Float[np.ndarray, "groups groups sums"]
    own: Float[np.ndarray, "groups own"]
    n_channels: int

    @classmethod
    def of(cls, pieces: Pieces, members: np.ndarray) -> Self:
        """Groups are numbered from 0 with no gaps."""
        sums = summed(with_groups(pieces, pieces, members), members)
        own = cues.with_cohort(summed(cues.own_sums(pieces), members), sums)
        return cls(members, sums, own, pieces.n_channels)

    @property
    def size(self) -> int:
        return len(self.own)

    def with_more(self, known: Pieces, more: Pieces) -> Self:
        """Each new piece is a group of its own."""
        across = with_groups(more, known, self.members)
        rows = (
            np.hstack([self.sums, across.swapaxes(0, 1)]),
            np.hstack([across, cues.pair_sums(more, more)]),
        )
        members = np.append(self.members, self.size + np.arange(len(across)))
        sums, own = np.vstack(rows), np.vstack([self.own, cues.own_sums(more)])
        return type(self)(members, sums, cues.with_cohort(own, sums), self.n_channels)

    def regrouped(self, into: Int[np.ndarray, " groups"]) -> Self:
        into = np.unique(into, return_inverse=True)[1]
        sums = summed(summed(self.sums, into).swapaxes(0, 1), into)
        return type(self)(into[self.members], sums, summed(self.own, into), self.n_channels)

    def pair_cues(self, a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, "pairs cues"]:
        within, own = (self.sums[a, a], self.sums[b, b]), (self.own[a], self.own[b])
        return cues.pair_cues(self.sums[a, b], within, own, self.n_channels)

    def odds(self, classifier: Classifier) -> Float[np.ndarray, "groups groups"]:
        table, (a, b) = np.full((self.size,) * 2, -np.inf), np.triu_indices(self.size, 1)

        def odds(a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, " pairs"]:
            return classifier(self.pair_cues(a, b))

        if len(a):
            table[a, b] = table[b, a] = in_blocks(odds, classifier.hidden.size, a, b, least=PAIRS)
        return table


class Join(NamedTuple):
    odds: float
    into: Int[np.ndarray, " groups"]  # what each of the first groups is part of, before this join
    size: int  # the number of groups, before this join


class Partition(NamedTuple):
    cost: float  # the log odds that had to be overruled
    groups: Groups
    talkers: Int[np.ndarray, " talkers"]  # those of the groups that are people


def owners_of(pieces: Pieces, record: Record, least: int, most: int) -> Owners:
    """Each piece's talker, numbered from 0 with no gaps, or `NOBODY`."""
    if not len(pieces.spans) or not most:
        return np.full(len(pieces.spans), NOBODY)
    least = max(least, int(_holds_a_word(pieces)))
    partition = partitioned(gathered(pieces, record), record, least, most)
    odds = piece_odds(pieces, partition.groups, partition.talkers, record)
    return assigned(odds, partition.groups.members[:, None] == partition.talkers[None], record)


def _holds_a_word(pieces: Pieces) -> bool:
    """Then somebody spoke. `is_talker` doubts short groups, but "no speech" would lose it all."""
    sure, seconds = cues.own_sums(pieces)[:, [cues.SURE_SECONDS, cues.SECONDS]].T
    return bool((sure > np.maximum(WORD, seconds / 2)).any())


def is_dense(pieces: Pieces, n_frames: int) -> bool:
    """Whether some window is full of speech. `is_talker` drops overlap, but only people overlap."""
    seconds = np.bincount(pieces.origins[:, 0], pieces.seconds).max()
    return bool(vad_frames(seconds) > DENSE * min(n_frames, FRAMES))


def gathered(pieces: Pieces, record: Record) -> Groups:
    """All pieces, of which those before the last batch are in groups already."""
    first, *others = batches(len(pieces.spans))
    groups = Groups.of(head := pieces.rows(first), np.arange(len(head.spans)))
    for batch in others:
        steps = joins(groups, record.same_person)
        join = next(one for one in steps if one.odds < SURELY and one.size <= MOST_OPEN)
        groups = groups.regrouped(join.into)
        groups = groups.with_more(pieces.rows(slice(batch.start)), pieces.rows(batch))
    return groups


def joins(groups: Groups, classifier: Classifier) -> Iterator[Join]:
    """The likeliest pair is joined, again and again. The last has one group, and odds of −∞."""
    groups = groups._replace(sums=groups.sums.copy(), own=groups.own.copy())
    table, into = groups.odds(classifier), np.arange(groups.size)
    for count in range(groups.size, 0, -1):
        kept, other = divmod(int(table.argmax()), len(table))
        yield Join(table[kept, other], into, count)
        into = np.where(into == other, kept, into)
        for sums in (groups.own, groups.sums, groups.sums.swapaxes(0, 1)):
            sums[kept] += sums[other]
        table[other] = table[:, other] = -np.inf
        if len(rest := np.setdiff1d(into, kept)):
            table[kept, rest] = table[rest, kept] = classifier(
                groups.pair_cues(0 * rest + kept, rest)
            )


def partitioned(groups: Groups, record: Record, least: int, most: int) -> Partition:
    """The classifiers' own; or, if its count is out of range, the nearest one that is not."""
    steps = list(joins(groups, record.same_person))
    margins = np.array([one.odds for one in steps]) - record.join_people
    free = last_join(steps, record)

    def partition(step: int) -> Partition:
        found = groups.regrouped(steps[step].into)
        odds = record.is_talker(talker_cues(found, record)) - record.count_talker
        count = min(int(np.clip((odds > 0).sum(), least, most)), found.size)
        order = np.argsort(-odds, stable=True)
        overruled = abs(margins[min(step, free) : max(step, free)]).sum()
        overruled += odds[order[count:]].clip(0).sum() - odds[order[:count]].clip(max=0).sum()
        return Partition(overruled if count >= least else np.inf, found, order[:count])

    if not (best := partition(free)).cost:
        return best
    others = (partition(step) for step in range(max(free - FURTHER, 0), len(steps)))
    return min(others, key=lambda one: one.cost)


def last_join(steps: list[Join], record: Record) -> int:
    """The first that is not made."""
    return next(index for index, step in enumerate(steps) if step.odds < record.join_people)


def talker_cues(groups: Groups, record: Record) -> Float[np.ndarray, "groups cues"]:
    odds = groups.odds(record.same_person)
    return cues.talker_cues(groups.sums, groups.own, odds, groups.n_channels)


def assigned(
    odds: Float[np.ndarray, "pieces talkers"],
    is_member: Bool[np.ndarray, "pieces talkers"],
    record: Record,
) -> Owners:
    """Each piece goes to whom it is most like, now that each person is known from all of theirs."""
    if not odds.size:
        return np.full(len(odds), NOBODY)
    best = (odds + record.stay * is_member).argmax(1)
    owners = np.where(is_member.any(1) | (odds.max(1) > record.adopt), best, NOBODY)
    # Nobody is left with nothing.
    owners[np.where(is_member, odds, -np.inf).argmax(0)] = np.arange(odds.shape[1])
    return owners


def piece_odds(
    pieces: Pieces, groups: Groups, talkers: np.ndarray, record: Record
) -> Float[np.ndarray, "pieces talkers"]:
    if not len(talkers):
        return np.zeros((len(pieces.spans), 0))
    found, classifier = np.concatenate(piece_cues(pieces, groups, talkers)), record.same_person
    odds = in_blocks(classifier.__call__, classifier.hidden.size, found, least=PAIRS)
    return odds.reshape(-1, len(talkers))


def piece_cues(
    pieces: Pieces, groups: Groups, talkers: np.ndarray
) -> Float[np.ndarray, "pieces talkers cues"]:
    """Of each piece with each of these groups, which is taken without that piece."""
    with_all = with_groups(pieces, pieces, groups.members)
    across = with_all[:, talkers]
    parts = (pieces.rows(batch) for batch in batches(len(across)))
    itself = np.vstack([cues.pair_sums(part, part).diagonal().T for part in parts])[:, None]
    own = cues.with_cohort(cues.own_sums(pieces), with_all)[:, None]
    # A group of one piece keeps it, since nothing else is left to compare it with.
    leaves = (groups.members[:, None] == talkers[None]) & (np.bincount(groups.members)[talkers] > 1)
    leaves = leaves[..., None]
    within = groups.sums[talkers, talkers][None] + leaves * (itself - 2 * across)
    tables = across - leaves * itself, itself, within, own, groups.own[talkers][None] - leaves * own
    between, *rest = (
        np.broadcast_to(one, (*across.shape[:2], one.shape[-1])).reshape(-1, one.shape[-1])
        for one in tables
    )
    found = cues.pair_cues(between, (rest[0], rest[1]), (rest[2], rest[3]), groups.n_channels)
    return found.reshape(*across.shape[:2], -1)


def with_groups(
    ours: Pieces, theirs: Pieces, members: np.ndarray
) -> Float[np.ndarray, "ours groups sums"]:
    """The sums of each of our pieces with each group of theirs, a batch at a time."""
    sums = np.zeros((len(ours.spans), members.max(initial=-1) + 1, cues.N_SUMS))
    for rows in batches(len(sums)):
        for columns in batches(len(members)):
            part = cues.pair_sums(theirs.rows(columns), ours.rows(rows))
            sums[rows] += summed(part, members[columns], sums.shape[1]).swapaxes(0, 1)
    return sums


def summed(rows: np.ndarray, members: np.ndarray, count: int | None = None) -> np.ndarray:
    is_in = np.arange(count or members.max(initial=-1) + 1)[:, None] == members[None]
    return np.tensordot(np.float64(is_in), rows, 1)


def batches(count: int) -> Iterator[slice]:
    return (slice(start, start + BATCH) for start in range(0, count, BATCH))
