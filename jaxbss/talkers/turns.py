"""When each talker may be speaking, and their sound without the silences between."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxbss.kernels.numerics import averaged
from jaxbss.signal.windows import flagged, runs
from jaxbss.talkers.presence import VAD_HOP, Activity, Samples, Turns, vad_frames, vad_powers

FAINT, MASKED = 0.2, 0.05  # of a talker's usual activity: alone, and under a louder talker
PAUSE, SHORTEST, MARGIN = 1.0, 0.25, 0.25  # seconds
AT_ONCE = 0.5  # with more of the speech overlapped, there are no turns to speak of
MOSTLY = 0.7  # nor if everyone has the floor for more of the time
# Nor if everyone has it for about half, and a third is overlapped. In such clips the diarization
# has mostly missed some of the overlap, and what lies outside a turn is lost.
HALF, CROWDED = 0.45, 1 / 3
HIDDEN = np.float32(0.5)  # of the others' activity: well above FAINT, and still behind them
CONTEXT = 4.0  # seconds that a filter learns from, of each talker alone
REACH = vad_frames(0.16)  # a beamformer's frames reach so far past the ends of a turn
BLEED = (-30, -20)  # dB: the filters' own errors lie between these


def is_active(activity: Activity, faint: float = FAINT) -> Turns:
    smooth = averaged(activity, 7)
    flags = np.zeros(activity.shape, bool)
    for row, own in zip(flags, smooth, strict=True):
        leading = own[own > 0.5 * smooth.sum(0)]
        usual = np.quantile(leading, 0.7) if len(leading) else own.max()
        spans = runs(own > faint * usual, vad_frames(0.5))
        lengths = np.diff(spans)[:, 0]
        # An end of the recording cuts a word short, and a talker's only word counts at any length.
        lengths *= 1 + ((spans == 0) | (spans == len(row))).any(1)
        least = min(vad_frames(SHORTEST), lengths.max(initial=0))
        row[:] = flagged(spans[lengths >= least], len(row))
    return flags


def turns_of(activity: Activity) -> Turns:
    """Generous, since a word outside its talker's turn is lost."""
    active, length = is_active(activity), activity.shape[1]
    voices = active.sum(0)
    if (voices > 1).sum() > AT_ONCE * (voices > 0).sum():
        return np.ones_like(active)
    turns = np.zeros_like(active)
    for turn, row, faintly in zip(turns, active, is_active(activity, MASKED), strict=True):
        # The words that lead into a turn or out of it often lie under another's, and show little.
        spans = runs(row | faintly, vad_frames(PAUSE))
        spans = spans[[row[start:stop].any() for start, stop in spans]]
        spans = spans + np.array([[-1, 1]]) * vad_frames(MARGIN)
        # What is left before the first turn or after the last is too short to be a pause.
        starts, stops = spans.T
        starts[starts < vad_frames(PAUSE)], stops[stops > length - vad_frames(PAUSE)] = 0, length
        turn[:] = flagged(spans, length)
    return turns | _tell_little(turns)


def _tell_little(turns: Turns) -> bool:
    """Turns serve to learn each talker where they are alone, which a short clip may not allow."""
    least, voices = turns.mean(1).min(initial=1), turns.sum(0)
    is_seldom_alone = ((turns & (voices == 1)).sum(1) < vad_frames(CONTEXT)).any()
    is_crowded = least >= HALF and (voices > 1).mean() > CROWDED and is_seldom_alone
    return bool(least > MOSTLY or is_crowded)


def are_taken(turns: Turns) -> bool:
    """Whether several people speak, and mostly one at a time."""
    voices = turns.sum(0)
    return bool(len(turns) > 1 and (voices > 1).sum() < CROWDED * (voices > 0).sum())


def with_hidden_talkers(activity: Activity) -> Activity:
    """For a count that was raised: whoever is never heard alone may be under anyone's speech.

    The diarization has then taken two who talk at once for one, and shows a scrap of the second.
    """
    turns = turns_of(activity)
    if turns.all():
        return activity
    is_hidden = (turns & (turns.sum(0) == 1)).sum(1) < vad_frames(SHORTEST)
    return activity + HIDDEN * is_hidden[:, None] * (activity.sum(0) - activity)


def floor_of(activity: Activity) -> Turns:
    """Turns that never overlap, for one microphone: each frame is the most active talker's."""
    nearest = averaged(activity, 5) + 1e-3 * averaged(activity, vad_frames(2 * PAUSE) | 1)
    turns = turns_of(activity)
    return turns & (np.arange(len(turns))[:, None] == ((nearest + 1e-9) * turns).argmax(0)[None])


def isolation_of(x: Samples, activity: Activity) -> Float[np.ndarray, "talkers channels"]:
    """1 where a channel holds a talker and nothing else, as in a call, so no filter can help."""
    power = vad_powers(x)[:, : activity.shape[1]]
    active, isolation = is_active(activity)[:, : power.shape[1]], np.zeros((len(activity), len(x)))
    for row, own in zip(isolation, active, strict=True):
        others = active.any(0) & (averaged(1.0 * own, 2 * vad_frames(MARGIN) + 1) == 0)
        if own.any() and others.sum() > vad_frames(SHORTEST):
            bleed = np.quantile(power[:, others], 0.75, 1) / (power[:, own].mean(1) + 1e-100)
            row[:] = np.interp(10 * np.log10(bleed + 1e-10), BLEED, (1, 0))
    return isolation.astype(np.float32)


def unchanging(flags: Bool[np.ndarray, "rows frames"]) -> Iterator[tuple[int, int]]:
    """The start and stop of each span in which no row changes."""
    changes = np.flatnonzero(np.diff(flags).any(0)) + 1
    return pairwise([0, *changes.tolist(), flags.shape[1]])


class Excerpt(NamedTuple):
    """The VAD frames around a talker's turns, end to end, so that no work is spent on the rest."""

    is_kept: Bool[np.ndarray, " vad_frames"]

    @classmethod
    def around(cls, turn: Bool[np.ndarray, " vad_frames"]) -> Self:
        return cls(flagged(runs(turn) + np.array([[-REACH, REACH]]), len(turn)) | ~turn.any())

    def of(self, x: Float[np.ndarray, "*rows samples"]) -> Float[np.ndarray, "*rows kept"]:
        return np.concatenate([x[..., span] for span in self._spans(VAD_HOP)], -1)

    def put_back(self, kept: np.ndarray, length: int, hop: int = VAD_HOP) -> np.ndarray:
        """The inverse of `of`, with zeros between. A frame holds `hop` values of the last axis."""
        whole, done = np.zeros((*kept.shape[:-1], length), kept.dtype), 0
        for span in self._spans(hop):
            part = whole[..., span]
            part[:] = kept[..., done : (done := done + part.shape[-1])]
        return whole

    def _spans(self, hop: int) -> list[slice]:
        """One that reaches the last frame goes on to the end."""
        end = len(self.is_kept)
        return [slice(a * hop, None if b == end else b * hop) for a, b in runs(self.is_kept)]
