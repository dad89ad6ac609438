"""Groups of pieces, and agglomerative clustering of them by a judge's odds."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxbss.kernels.blocks import in_blocks
from jaxbss.talkers.diarization import cues
from jaxbss.talkers.diarization.pieces import Pieces
from jaxbss.talkers.diarization.record import Judge

BATCH = 400  # pieces, of about 7 minutes, that are compared at once
PAIRS = 2048  # that are judged at once; all of a batch's would take a gigabyte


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

    def odds(self, judge: Judge) -> Float[np.ndarray, "groups groups"]:
        table, (a, b) = np.full((self.size,) * 2, -np.inf), np.triu_indices(self.size, 1)

        def judged(a: np.ndarray, b: np.ndarray) -> Float[np.ndarray, " pairs"]:
            return judge(self.pair_cues(a, b))

        if len(a):
            table[a, b] = table[b, a] = in_blocks(judged, judge.hidden.size, a, b, least=PAIRS)
        return table


class Join(NamedTuple):
    odds: float
    into: Int[np.ndarray, " groups"]  # what each of the first groups is part of, before this join
    size: int  # the number of groups, before this join


def joins(groups: Groups, judge: Judge) -> Iterator[Join]:
    """The likeliest pair is joined, again and again. The last has one group, and odds of −∞."""
    groups = groups._replace(sums=groups.sums.copy(), own=groups.own.copy())
    table, into = groups.odds(judge), np.arange(groups.size)
    for count in range(groups.size, 0, -1):
        kept, other = divmod(int(table.argmax()), len(table))
        yield Join(table[kept, other], into, count)
        into = np.where(into == other, kept, into)
        for sums in (groups.own, groups.sums, groups.sums.swapaxes(0, 1)):
            sums[kept] += sums[other]
        table[other] = table[:, other] = -np.inf
        if len(rest := np.setdiff1d(into, kept)):
            table[kept, rest] = table[rest, kept] = judge(groups.pair_cues(0 * rest + kept, rest))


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
