"""Diarization of a whole recording, of any length and from any number of microphones."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxbss.kernels.arrays import Progress, pipelined
from jaxbss.kernels.numerics import share
from jaxbss.limits import MAX_TALKERS
from jaxbss.notes import Note
from jaxbss.talkers.dereverberation import Dereverberated
from jaxbss.talkers.diarization.people import is_dense, owners_of
from jaxbss.talkers.diarization.pieces import Pieces, joined, pieces_in
from jaxbss.talkers.diarization.places import places_in
from jaxbss.talkers.diarization.record import Record, load_record
from jaxbss.talkers.diarization.surveying import Heard, heard_windows
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.presence import Activity, count_vad_frames, vad_frames
from jaxbss.talkers.recording import Recording
from jaxbss.talkers.turns import with_hidden_talkers
from jaxbss.talkers.voice.embedding import load_voice_weights

CLIP = vad_frames(16)  # in a longer recording, hardly anyone talks only while others do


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


def roster_of(
    recording: Recording,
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
    recording: Recording,
    least: int,
    most: int,
    weights: Weights,
    progress: Progress,
    is_last_try: bool = False,
) -> Roster:
    record, n_frames = load_record(), count_vad_frames(recording.working.n_samples)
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
        microphones.append(_best_microphone(own))
    return Roster(activity, np.array(microphones, int))


def _best_microphone(own: Pieces) -> int:
    """Each second counts alike, since a clatter that passes for speech can outweigh all words."""
    return int((share(own.heard.T) @ own.seconds).argmax())


def all_pieces(
    recording: Recording, record: Record, weights: Weights, progress: Progress
) -> Iterator[Pieces]:
    voice = jax.device_put(load_voice_weights())
    n_frames = count_vad_frames(recording.working.n_samples)

    def cut(heard: Heard) -> tuple[int, list[Pieces]]:
        window, sound, points = heard
        return window.stop, list(pieces_in(places_in(points, record), sound, window, voice))

    for stop, found in pipelined(cut, heard_windows(recording, weights)):
        yield from found
        progress(stop / n_frames)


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
