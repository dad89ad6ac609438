"""A roster from segments that were given, in place of the diarization's."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Int

from jaxbss.io.names import lookalike_notes
from jaxbss.io.segments import Diarization
from jaxbss.kernels.arrays import Progress
from jaxbss.kernels.assignment import best_order
from jaxbss.kernels.numerics import share, unit
from jaxbss.notes import Note
from jaxbss.signal.windows import flagged, runs, windows
from jaxbss.talkers.diarization.pieces import LONGEST
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.presence import VAD_HOP, VAD_SECONDS, count_vad_frames, gains_of, vad_frames
from jaxbss.talkers.recording import Recording
from jaxbss.talkers.roster import Roster, completed, roster_of
from jaxbss.talkers.turns import SHORTEST
from jaxbss.talkers.voice.embedding import embed_voice
from jaxbss.talkers.voice.layers import SIZE

ALONE = 0.5  # seconds: a syllable or two show where a talker is
KNOWN = 20  # seconds: more tell little more of a voice
IN_OVERLAP = 1e-3  # the weight of a frame that is shared, in the choice of a microphone

Flags = Bool[np.ndarray, "talkers vad_frames"]


def roster_for(
    recording: Recording,
    bounds: tuple[int, int],
    given: Diarization | None,
    weights: Weights,
    progress: Progress = lambda done: None,
) -> tuple[Roster, tuple[Note, ...]]:
    """The diarization's, unless segments are `given`; and what to say of the count."""
    diarized = partial(roster_of, recording, weights=weights, progress=progress)
    if given is None:
        return completed(diarized(bounds), bounds)
    return _roster_given(recording, given, diarized), lookalike_notes(given.names)


def _roster_given(
    recording: Recording, given: Diarization, diarized: Callable[[tuple[int, int]], Roster]
) -> Roster:
    """Turns cannot tell apart several who are never heard alone. Voices and places must, then."""
    speaks = _flags(given, count_vad_frames(recording.working.n_samples))
    alone = speaks & (speaks.sum(0) == 1)
    is_unclear = (alone.sum(1) < vad_frames(ALONE)).sum() > 1
    if len(recording.channels) == 1:
        floor = _floor(recording, speaks, alone)
        if not (is_unclear := not floor.any(1).all()):
            speaks = floor
    if is_unclear:
        found = diarized((len(speaks),) * 2)
        if len(found.activity) == len(speaks):
            order = best_order(unit(np.float32(speaks)) @ unit(found.activity).T)
            activity = found.activity[order]
            # No turn that was given may be too faint to count.
            usual = (activity**2).sum(1, keepdims=True) / activity.sum(1, keepdims=True)
            return Roster(speaks * np.maximum(activity, usual / 4), found.microphones[order])
    return Roster(
        speaks.astype(np.float32), _best_microphones(recording, alone + IN_OVERLAP * speaks)
    )


def _floor(recording: Recording, speaks: Flags, alone: Flags) -> Flags:
    """One microphone cannot part turns that overlap, so each frame must go to one talker.

    A turn inside another's is an interjection, and keeps the floor. So does someone who is never
    heard alone. Between the others, the voice decides.
    """
    spans, floor = [runs(row) for row in speaks], alone.copy()
    is_known = alone.sum(1) >= vad_frames(ALONE)

    def voice_in(frames: Int[np.ndarray, " frames"]) -> np.ndarray:
        parts = runs(np.bincount(frames) > 0) * VAD_HOP
        clip = np.concatenate([recording.working.read(*part)[0] for part in parts.tolist()])
        clip = np.pad(clip, (0, max(round(SHORTEST * SAMPLE_RATE) - len(clip), 0)))
        return np.asarray(embed_voice(clip, SAMPLE_RATE)) if np.ptp(clip) else np.zeros(SIZE)

    voice_of = cache(lambda talker: voice_in(np.flatnonzero(alone[talker])[: vad_frames(KNOWN)]))
    changes = np.flatnonzero(np.diff(speaks).any(0)) + 1
    for start, stop in pairwise([0, *changes.tolist(), speaks.shape[1]]):
        if len(talkers := np.flatnonzero(speaks[:, start])) < 2:
            continue
        begin, end = np.transpose([spans[k][spans[k][:, 1] > start][0] for k in talkers])
        holds = (begin[:, None] <= begin[None]) & (end[:, None] >= end[None])
        talkers = talkers[~(holds & ~holds.T).any(1)]
        if len(talkers) == 1 or not is_known[talkers].all():
            floor[talkers[is_known[talkers].argmin()], start:stop] = True
            continue
        voices = np.stack([voice_of(talker) for talker in talkers])
        for piece in np.array_split(np.arange(start, stop), -(-(stop - start) // LONGEST)):
            floor[talkers[(voices @ voice_in(piece)).argmax()], piece] = True
    return floor


def _flags(given: Diarization, n_frames: int) -> Flags:
    """A shorter turn is lengthened, or it would pass for a stray frame."""
    rows = np.array(given.segments).reshape(-1, 3)
    middles, halves = rows[:, 1:].mean(1), np.maximum(np.diff(rows[:, 1:])[:, 0], SHORTEST) / 2
    spans = (np.stack([middles - halves, middles + halves], 1) / VAD_SECONDS + 1).astype(int)
    flags = [flagged(spans[rows[:, 0] == row], n_frames) for row in range(len(given.names))]
    return np.array(flags, bool).reshape(-1, n_frames)


def _best_microphones(recording: Recording, weights: np.ndarray) -> Int[np.ndarray, " talkers"]:
    """Each second counts alike, as it does in the diarization."""
    reader, gains = recording.working, gains_of(recording.power)[:, None]
    votes = np.zeros((reader.n_channels, len(weights)))
    for start, stop, *_ in windows(reader.n_samples // VAD_HOP, vad_frames(60)):
        x = reader.read(start * VAD_HOP, stop * VAD_HOP) * gains
        power, own = x.reshape(len(x), -1, VAD_HOP).var(-1), weights[:, start:stop]
        seconds = np.arange(0, stop - start, vad_frames(1))
        heard = np.add.reduceat(power[:, None] * own[None], seconds, -1)
        votes += (share(heard) * np.add.reduceat(own, seconds, -1)).sum(-1)
    return votes.argmax(0)
