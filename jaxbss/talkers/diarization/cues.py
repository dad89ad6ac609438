"""The cues to whether two groups of pieces are one person's, and whether a group is a talker.

Every cue is made of sums over pieces, or over pairs of them. So when two groups are joined their
sums are added, and nothing is computed from the sound again.
"""

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.numerics import unit
from jaxbss.talkers.diarization.pieces import (
    LONGEST,
    N_PRODUCTS,
    Pieces,
    cosines,
    pooled,
    signature_products,
)
from jaxbss.talkers.presence import VAD_SECONDS

NEAR = (1.0, 8.0)  # seconds: the next phrase, and the next turn
SHARPNESS = 8  # of the soft maximum over pairs, which finds one place in common among many

# Along the last axis of `pair_sums`. Each of the `MEANS` is a weight, and three weighted cosines.
PLACE, VOICE = slice(N_PRODUCTS), N_PRODUCTS
MEANS = slice(VOICE + 1, VOICE + 1 + 4 * (1 + len(NEAR)))
ALL_PAIRS = slice(MEANS.start, MEANS.start + 4)
BEST = slice(MEANS.stop, MEANS.stop + 3)
SAME_PLACE, SAME_WINDOW, AT_ONCE, LEVELS, N_SUMS = range(BEST.stop, BEST.stop + 5)
# Along the last axis of `own_sums`; the traits follow. The first are `ALL_PAIRS` with every piece.
COHORT = slice(4)
SECONDS, TIME, TIME_SQUARED, AMOUNT, SPAN, VOICED, TRAITS = range(4, 11)
SURE_SECONDS = TRAITS + 2  # in which the network is sure that there is speech
# Of `pair_cues`, the first are the voice's and the last the place's. Those between qualify both.
N_VOICE_CUES, N_SHARED_CUES = 15, 24

Sums = Float[np.ndarray, "*pairs sums"]
Own = Float[np.ndarray, "*groups own"]


def own_sums(pieces: Pieces) -> Own:
    """With an empty cohort."""
    seconds, span = pieces.seconds, np.diff(pieces.spans)[:, 0] * VAD_SECONDS
    voiced = np.linalg.norm(pieces.voices, axis=1)
    time = pieces.spans.mean(1) * VAD_SECONDS
    moments = seconds, seconds * time, seconds * time**2
    traits = pieces.traits * seconds[:, None]
    cohort = np.zeros((len(seconds), COHORT.stop))
    return np.column_stack([cohort, *moments, pieces.activity.sum(1), span, voiced, traits])


def with_cohort(own: Own, sums: Float[np.ndarray, "rows groups sums"]) -> Own:
    """`sums` are those of each row with all groups of the recording."""
    return np.hstack([sums[..., ALL_PAIRS].sum(1), own[:, COHORT.stop :]])


def pair_sums(ours: Pieces, theirs: Pieces) -> Float[np.ndarray, "ours theirs sums"]:
    place = signature_products(ours.signatures, theirs.signatures)
    sizes = [(np.float32(one.signatures) ** 2).sum((2, 3)) for one in (ours, theirs)]
    patterns = cosines(pooled(place), sizes[0][:, None], sizes[1][None])
    likeness = np.dstack([patterns, unit(ours.voices) @ unit(theirs.voices).T])
    (start, stop), (other_start, other_stop) = ours.spans.T[..., None], theirs.spans.T[:, None]
    gap = np.maximum(start - other_stop, other_start - stop)
    same_window, same_class = np.moveaxis(ours.origins[:, None] == theirs.origins[None], -1, 0)
    is_other = ~(same_window & same_class & (start == other_start))
    weight = np.outer(ours.seconds, theirs.seconds) * is_other
    at_once = np.zeros_like(weight)
    for a, b in zip(*np.nonzero((gap < 0) & is_other), strict=True):
        lag = theirs.spans[b, 0] - ours.spans[a, 0]
        at_once[a, b] = np.correlate(ours.speaking[a], theirs.speaking[b], "full")[
            LONGEST - 1 + lag
        ]
    fading = (np.exp(gap.clip(0).astype(np.float32) * (-VAD_SECONDS / time)) for time in NEAR)
    means = ([part, part[..., None] * likeness] for part in (weight, *(weight * f for f in fading)))
    return np.dstack(
        [
            place,
            ours.voices @ theirs.voices.T,
            *(part for mean in means for part in mean),
            weight[..., None] * np.exp(SHARPNESS * (likeness - 1)),
            weight * same_window * same_class,
            weight * same_window,
            at_once * VAD_SECONDS,
            _levels(ours) @ _levels(theirs).T,
        ]
    )


def pair_cues(
    between: Sums, within: tuple[Sums, Sums], own: tuple[Own, Own], n_channels: int
) -> Float[np.ndarray, "pairs cues"]:
    """Of pairs of groups, a row for each. Which of the two comes first makes no difference."""
    is_shorter = (own[0][:, SECONDS] <= own[1][:, SECONDS])[:, None]
    (a, b), (short, long) = (
        (np.where(is_shorter, *x), np.where(is_shorter, *x[::-1])) for x in (within, own)
    )
    (start, spread), (other_start, other_spread) = _when(short), _when(long)
    weights = between[:, MEANS][:, ::4].clip(0)
    likeness, mine, theirs = map(_likeness, (between, a, b))
    best = np.log(between[:, BEST].clip(0) / (weights[:, :1] + 1e-6) + np.exp(-SHARPNESS))
    voice = cosines(*(part[:, VOICE] for part in (between, a, b)))
    # One room and one microphone make all voices alike, so the rest of the recording is the
    # measure, as a cohort is in the score normalisation of speaker verification.
    rests = [one[:, COHORT] - (x + between)[:, ALL_PAIRS] for one, x in ((short, a), (long, b))]
    leads = np.stack([_lead(likeness[:, 0], rest) for rest in rests], 1)
    of_voice = [
        voice,
        -np.log(1.02 - voice),
        best[:, 2],
        *(part[..., 2] for part in (likeness, mine, theirs)),
        # Against how like itself each group is, which is all that the two could reach.
        likeness[:, 0, 2] / np.sqrt(mine[:, 0, 2].clip(0.15) * theirs[:, 0, 2].clip(0.15)),
        leads[..., 2],
    ]
    of_both = [_amounts(short), _amounts(long), np.log(weights[:, 1:] + 0.01)]
    of_both += [np.log(rest[:, 0].clip(0) / (weights[:, 0] + 0.01) + 0.1) for rest in rests]
    of_place = [
        cosines(*(part[:, PLACE] for part in (between, a, b))),
        cosines(*(pooled(part[:, PLACE]) for part in (between, a, b))),
        best[:, :2],
        leads[..., :2].reshape(len(leads), -1),
        *(part[..., :2].reshape(len(part), -1) for part in (likeness, mine, theirs)),
        (2 * between[:, SAME_PLACE] - between[:, SAME_WINDOW]) / (between[:, SAME_WINDOW] + 0.3),
        np.log(between[:, SAME_WINDOW].clip(0) + 0.1),
        between[:, AT_ONCE] / (short[:, SECONDS] + 0.05),
        np.log(between[:, AT_ONCE].clip(0) + 0.02),
        _level_gap(between, (a, b), (short, long)),
        # Someone who changed seats is in one place before and in the other after.
        np.log(0.5 + abs(start - other_start) / (spread + other_spread + 1)),
        np.full(len(between), np.log(n_channels)),
    ]
    return np.column_stack([*of_voice, *of_both, *of_place])


def talker_cues(
    sums: Float[np.ndarray, "groups groups sums"], own: Own, odds: np.ndarray, n_channels: int
) -> Float[np.ndarray, "groups cues"]:
    """`odds` are those that two groups are one person's. A false talker is like a longer one."""
    seconds, groups = own[:, SECONDS], np.arange(len(own))
    is_longer = seconds[None] > seconds[:, None]
    rivals = np.where(is_longer, odds.clip(-12), -12)
    nearest, within = rivals.argmax(1), sums[groups, groups]
    shared = sums[groups, nearest], within, within[nearest]
    like_nearest = [
        cosines(*(pooled(part[:, PLACE]) for part in shared)),
        cosines(*(part[:, VOICE] for part in shared)),
        _level_gap(shared[0], shared[1:], (own, own[nearest])),
        own[:, TRAITS:] / seconds[:, None] - own[nearest, TRAITS:] / seconds[nearest, None],
    ]
    cues = [
        _amounts(own),
        _likeness(within).reshape(len(own), -1),
        # Music often sounds a little like speech, but seldom surely so for as long as a word.
        np.log(own[:, SURE_SECONDS].clip(0, 2) + 0.03),
        seconds / seconds.sum(),
        np.log(own[:, AMOUNT] / own[:, AMOUNT].max() + 1e-4),
        np.sort(np.pad(rivals, ((0, 0), (1, 0)), constant_values=-12))[:, -2:],
        np.column_stack(like_nearest) * is_longer.any(1, keepdims=True),
        (sums[..., AT_ONCE] * is_longer).sum(1) / seconds,
        is_longer.any(1),
        np.tile(np.log([seconds.sum(), n_channels]), (len(own), 1)),
    ]
    return np.column_stack(cues)


def _levels(pieces: Pieces) -> Float[np.ndarray, "pieces channels"]:
    """How much louder each piece is at each microphone than at the others, times its seconds."""
    levels = np.log(pieces.heard / pieces.heard.max(1, keepdims=True).clip(1e-30) + 1e-3)
    return (levels - levels.mean(1, keepdims=True)) * pieces.seconds[:, None]


def _level_gap(between: Sums, within: tuple[Sums, Sums], own: tuple[Own, Own]) -> np.ndarray:
    """It is large if two groups each have a microphone of their own."""
    a, b = (one[:, SECONDS].clip(1e-2) for one in own)
    squares = within[0][:, LEVELS] / a**2 + within[1][:, LEVELS] / b**2
    return np.log((squares - 2 * between[:, LEVELS] / (a * b)).clip(0) + 0.1)


def _amounts(own: Own) -> np.ndarray:
    """How much a group holds, and how like speech that is."""
    seconds = own[:, SECONDS, None].clip(1e-3)
    per_second = own[:, AMOUNT:TRAITS].clip(0) / seconds
    return np.column_stack([np.log(seconds), np.log(per_second + 1e-3), own[:, TRAITS:] / seconds])


def _when(own: Own) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of the time at which a group speaks."""
    mean, square = own[:, [TIME, TIME_SQUARED]].T / own[:, SECONDS].clip(1e-3)
    return mean, np.sqrt((square - mean**2).clip(0))


def _likeness(sums: Sums) -> Float[np.ndarray, "pairs reaches kinds"]:
    """The mean cosines of pairs of pieces: of all, and of those near in time."""
    means = sums[:, MEANS].reshape(len(sums), -1, 4)
    return means[..., 1:] / (means[..., :1].clip(0) + 0.01)


def _lead(likeness: np.ndarray, rest: np.ndarray) -> Float[np.ndarray, "pairs kinds"]:
    """How much more alike two groups are than one is like the others; 0 if there are none."""
    weight = rest[:, :1].clip(0)
    return (likeness * weight - rest[:, 1:]) / (weight + 0.5)
