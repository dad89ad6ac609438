"""From a recording's pieces to its people: how many there are, and whose each piece is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.blocks import in_blocks
from jaxbss.talkers.diarization import cues
from jaxbss.talkers.diarization.groups import PAIRS, Groups, Join, batches, joins, with_groups
from jaxbss.talkers.diarization.pieces import Pieces
from jaxbss.talkers.diarization.record import Record
from jaxbss.talkers.mixture import FRAMES
from jaxbss.talkers.presence import vad_frames

NOBODY = -1
SURELY = 3.0  # log odds: a join that later pieces could hardly speak against
MOST_OPEN = 150  # groups that are carried from one batch to the next; the work grows as its square
WORD = 0.15  # seconds: the least that one lasts
DENSE = 0.4  # of a window: instruments and noises seldom pass for speech for so much of the time
FURTHER = 14  # joins that may be undone to reach a count that was given

Owners = Int[np.ndarray, " pieces"]


class Verdict(NamedTuple):
    cost: float  # the log odds that had to be overruled
    groups: Groups
    talkers: Int[np.ndarray, " talkers"]  # those of the groups that are people


def owners_of(pieces: Pieces, record: Record, least: int, most: int) -> Owners:
    """Each piece's talker, numbered from 0 with no gaps, or `NOBODY`."""
    if not len(pieces.spans) or not most:
        return np.full(len(pieces.spans), NOBODY)
    least = max(least, int(_holds_a_word(pieces)))
    verdict = counted(gathered(pieces, record), record, least, most)
    odds = piece_odds(pieces, verdict.groups, verdict.talkers, record)
    return assigned(odds, verdict.groups.members[:, None] == verdict.talkers[None], record)


def _holds_a_word(pieces: Pieces) -> bool:
    """Then somebody spoke. The judges doubt short groups, but "no speech" would lose it all."""
    sure, seconds = cues.own_sums(pieces)[:, [cues.SURE_SECONDS, cues.SECONDS]].T
    return bool((sure > np.maximum(WORD, seconds / 2)).any())


def is_dense(pieces: Pieces, n_frames: int) -> bool:
    """Whether some window is full of speech. The judges drop overlap, but only people overlap."""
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


def counted(groups: Groups, record: Record, least: int, most: int) -> Verdict:
    """The judges' verdict; or, if its count is out of range, the nearest one that is not."""
    steps = list(joins(groups, record.same_person))
    margins = np.array([one.odds for one in steps]) - record.join_people
    free = last_join(steps, record)

    def verdict(step: int) -> Verdict:
        found = groups.regrouped(steps[step].into)
        odds = record.is_talker(talker_cues(found, record)) - record.count_talker
        count = min(int(np.clip((odds > 0).sum(), least, most)), found.size)
        order = np.argsort(-odds, stable=True)
        overruled = abs(margins[min(step, free) : max(step, free)]).sum()
        overruled += odds[order[count:]].clip(0).sum() - odds[order[:count]].clip(max=0).sum()
        return Verdict(overruled if count >= least else np.inf, found, order[:count])

    if not (best := verdict(free)).cost:
        return best
    others = (verdict(step) for step in range(max(free - FURTHER, 0), len(steps)))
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
    found, judge = np.concatenate(piece_cues(pieces, groups, talkers)), record.same_person
    return in_blocks(judge.__call__, judge.hidden.size, found, least=PAIRS).reshape(
        -1, len(talkers)
    )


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
