"""The stage `count`: who is there and when, by the diarization or by segments that were given."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbss.io.turns import Diarization
from jaxbss.kernels.arrays import Progress
from jaxbss.kernels.assignment import best_order
from jaxbss.kernels.numerics import share, unit
from jaxbss.limits import MAX_TALKERS
from jaxbss.notes import Note
from jaxbss.signal.windows import flagged, runs, windows
from jaxbss.talkers.diarization.people import is_dense, owners_of
from jaxbss.talkers.diarization.pieces import LONGEST, Pieces, all_pieces, joined
from jaxbss.talkers.diarization.record import load_record
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.network.weights import WeightsLike, on_device
from jaxbss.talkers.options import Count, TalkerOptions
from jaxbss.talkers.presence import (
    VAD_HOP,
    VAD_SECONDS,
    Activity,
    Turns,
    count_vad_frames,
    gains_of,
    vad_frames,
    vad_powers,
)
from jaxbss.talkers.recording import Dereverberated, Microphones, Waveform, unscreened
from jaxbss.talkers.turns import SHORTEST, unchanging, with_hidden_talkers
from jaxbss.talkers.voice.embedding import SIZE, embed_voice
from jaxbss.threads import one_blas_thread

CLIP = vad_frames(16)  # in a longer recording, hardly anyone talks only while others do
ALONE = 0.5  # seconds: a syllable or two show where a talker is
KNOWN = 20  # seconds: more tell little more of a voice
IN_OVERLAP = 1e-3  # the weight of a frame that is shared, in the choice of a microphone


class Roster(NamedTuple):
    """Who is there, in the order in which they first speak.

    Attributes:
        activity: how much speech comes from each talker, every 32 ms: (talkers, frames).
        microphones: the channel of which each has the largest share.

    Example:
        >>> jaxbss.talkers.count(jaxbss.demo_recording().mixture).microphones.shape
        (2,)
    """

    activity: Activity
    microphones: Int[np.ndarray, " talkers"]


@one_blas_thread()
def count(
    x: Waveform,
    n_talkers: Count = None,
    sample_rate: float = SAMPLE_RATE,
    weights: WeightsLike = None,
) -> Roster:
    """The diarization: who is there, when each is active, and the microphone that hears each best.

    Args:
        x: the working channels, (channels, samples).
        n_talkers: how many there are, or a pair of the least and the most.
        sample_rate: in hertz.
        weights: as for `find_talkers`.

    Example:
        >>> len(jaxbss.talkers.count(jaxbss.demo_recording().mixture).activity)
        2
    """
    options = TalkerOptions(n_talkers)
    return counted(unscreened(x, sample_rate, options), options.bounds, on_device(weights))


def require_own(roster: Roster, n_channels: int, n_samples: int, sample_rate: float) -> None:
    n_frames = count_vad_frames(int(np.ceil(n_samples * SAMPLE_RATE / sample_rate)))
    has_mics = (roster.microphones < n_channels).all()
    if roster.activity.shape[1] != n_frames or not has_mics:
        raise ValueError(
            "the roster is another recording's: give the one that count made of x, and give both "
            "the same sample_rate"
        )


def counted(
    recording: Microphones,
    bounds: tuple[int, int],
    weights: Weights,
    progress: Progress = lambda done: None,
) -> Roster:
    """There are fewer talkers than the least of `bounds` only if there is next to no speech."""
    least, most = bounds
    roster = _roster(recording, least, most, weights, progress)
    if len(roster.activity) or not most or not recording.power.any():
        return roster
    # Reverberation fills the pauses by which the network knows speech, above all in overlap.
    dry = recording._replace(reader=Dereverberated(recording.working))
    return _roster(dry, least, most, weights, lambda done: None, is_last_try=True)


def _roster(
    recording: Microphones,
    least: int,
    most: int,
    weights: Weights,
    progress: Progress,
    is_last_try: bool = False,
) -> Roster:
    record, n_frames = load_record(), recording.n_frames
    if not (found := list(all_pieces(recording, record, weights, progress))):
        return Roster(np.zeros((0, n_frames), np.float32), np.zeros(0, int))
    pieces = joined(found)
    least = max(least, int(is_last_try and is_dense(pieces, n_frames)))
    roster = roster_from(pieces, owners_of(pieces, record, least, most), n_frames)
    # Only blind separation can find a hidden talker, and that takes a channel for each.
    is_searched = 1 < least <= len(recording.channels) and n_frames <= CLIP
    if is_searched and owners_of(pieces, record, 0, most).max() + 1 < least:
        return roster._replace(activity=with_hidden_talkers(roster.activity))
    return roster


def roster_from(pieces: Pieces, owners: Int[np.ndarray, " pieces"], n_frames: int) -> Roster:
    talkers = sorted(set(owners[owners >= 0]), key=lambda k: pieces.spans[owners == k].min())
    activity, microphones = np.zeros((len(talkers), n_frames), np.float32), []
    for row, talker in zip(activity, talkers, strict=True):
        own = pieces.rows(owners == talker)
        for (start, stop), part in zip(own.spans, own.activity, strict=True):
            row[start:stop] += part[: stop - start]
        microphones.append(_votes(own.heard.T, own.seconds).argmax())
    return Roster(activity, np.array(microphones, int))


def completed(roster: Roster, bounds: tuple[int, int]) -> tuple[Roster, tuple[Note, ...]]:
    """With a silent row for each who was promised but not heard; and what to say of the count."""
    (activity, microphones), (least, most), count = roster, bounds, len(roster.activity)
    if count < least:
        more = 0, least - count
        roster = Roster(np.pad(activity, (more, (0, 0))), np.pad(microphones, more))
        message = f"only {count} of the {least} talkers were heard: the rest are silent"
        return roster, (Note("fewer-talkers", message),)
    if count == 0 < most:
        return roster, (
            Note("no-speech", "no speech was found, so all of the sound is background"),
        )
    if least < count == MAX_TALKERS:
        message = (
            f"the limit of {MAX_TALKERS} talkers was reached. If there are more, some share a "
            "track or have none: cut the recording into parts with fewer people"
        )
        return roster, (Note("talker-limit", message),)
    return roster, ()


def roster_given(
    recording: Microphones, given: Diarization, weights: Weights, progress: Progress
) -> Roster:
    """Turns cannot tell apart several who are never heard alone. Voices and places must, then."""
    speaks = _flags(given, recording.n_frames)
    alone = speaks & (speaks.sum(0) == 1)
    is_unclear = (alone.sum(1) < vad_frames(ALONE)).sum() > 1
    if len(recording.channels) == 1:
        floor = _floor(recording, speaks, alone)
        if not (is_unclear := not floor.any(1).all()):
            speaks = floor
    if is_unclear:
        found = counted(recording, (len(speaks),) * 2, weights, progress)
        if len(found.activity) == len(speaks):
            order = best_order(unit(np.float32(speaks)) @ unit(found.activity).T)
            activity = found.activity[order]
            # No turn that was given may be too faint to count.
            usual = (activity**2).sum(1, keepdims=True) / activity.sum(1, keepdims=True)
            return Roster(speaks * np.maximum(activity, usual / 4), found.microphones[order])
    microphones = _best_microphones(recording, alone + IN_OVERLAP * speaks)
    return Roster(speaks.astype(np.float32), microphones)


def _floor(recording: Microphones, speaks: Turns, alone: Turns) -> Turns:
    """One microphone cannot part turns that overlap, so each frame must go to one talker.

    A turn inside another's is an interjection, and keeps the floor. So does someone who is never
    heard alone. Between the others, the voice decides.
    """
    spans, floor = [runs(row) for row in speaks], alone.copy()
    is_known = alone.sum(1) >= vad_frames(ALONE)

    def voice_in(frames: Int[np.ndarray, " frames"]) -> np.ndarray:
        parts = runs(np.bincount(frames) > 0)
        clip = np.concatenate([recording.read_frames(*part)[0] for part in parts.tolist()])
        clip = np.pad(clip, (0, max(round(SHORTEST * SAMPLE_RATE) - len(clip), 0)))
        return np.asarray(embed_voice(clip, SAMPLE_RATE)) if np.ptp(clip) else np.zeros(SIZE)

    voice_of = cache(lambda talker: voice_in(np.flatnonzero(alone[talker])[: vad_frames(KNOWN)]))
    for start, stop in unchanging(speaks):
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


def _flags(given: Diarization, n_frames: int) -> Turns:
    """A shorter turn is lengthened, or it would pass for a stray frame."""
    rows = np.array(given.segments).reshape(-1, 3)
    middles, halves = rows[:, 1:].mean(1), np.maximum(np.diff(rows[:, 1:])[:, 0], SHORTEST) / 2
    spans = (np.stack([middles - halves, middles + halves], 1) / VAD_SECONDS + 1).astype(int)
    flags = [flagged(spans[rows[:, 0] == row], n_frames) for row in range(len(given.names))]
    return np.array(flags, bool).reshape(-1, n_frames)


def _best_microphones(recording: Microphones, weights: np.ndarray) -> Int[np.ndarray, " talkers"]:
    """`weights` says how much each frame tells of each talker."""
    reader, gains = recording.working, gains_of(recording.power)[:, None]
    votes = np.zeros((reader.n_channels, len(weights)))
    for start, stop, *_ in windows(reader.n_samples // VAD_HOP, vad_frames(60)):
        power, own = vad_powers(recording.read_frames(start, stop) * gains), weights[:, start:stop]
        seconds = np.arange(0, stop - start, vad_frames(1))
        heard = np.add.reduceat(power[:, None] * own[None], seconds, -1)
        votes += _votes(heard, np.add.reduceat(own, seconds, -1))
    return votes.argmax(0)


def _votes(
    heard: Float[np.ndarray, "channels *talkers spans"],
    seconds: Float[np.ndarray, "*talkers spans"],
) -> Float[np.ndarray, "channels *talkers"]:
    """Each second counts alike, since a clatter that passes for speech can outweigh all words."""
    return (share(heard) * seconds).sum(-1)
