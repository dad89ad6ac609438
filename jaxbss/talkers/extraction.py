"""Each talker's sound from a recording of any rate and length, one window after another."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbss.kernels.arrays import Progress, in_threads
from jaxbss.notes import Note
from jaxbss.signal.faults.screening import lines_of
from jaxbss.signal.readers import InMemory
from jaxbss.signal.windows import CrossFade, windows
from jaxbss.talkers.background import unheard_sound
from jaxbss.talkers.dereverberation import dereverberated
from jaxbss.talkers.excerpt import Excerpt
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.outages import Part, parts_of
from jaxbss.talkers.postfilter import PostFilter, postfiltered
from jaxbss.talkers.presence import VAD_HOP, Samples, Sound, listen, vad_frames
from jaxbss.talkers.recording import Recording
from jaxbss.talkers.roster import Roster
from jaxbss.talkers.rounds import outputs_of
from jaxbss.talkers.turns import Turns, at_samples, floor_of, is_active, isolation_of, turns_of
from jaxbss.talkers.unclaimed import SURE, unclaimed_notes, unclaimed_speech
from jaxbss.talkers.upper_band import at_full_rate

WINDOW, CONTEXT, FADE = vad_frames(64), vad_frames(6), vad_frames(0.25)
DOUBTED = 0.7  # mean presence in the talkers' turns: below it, the masks take out most of the words
CLEARER = 0.75  # of that doubt. Where noise is its cause, WPE leaves nearly all of it

Block = Float[np.ndarray, "talkers+1 samples"]  # the background is last


class Tracks(NamedTuple):
    """What `extract` gives. The talkers are in the roster's order.

    Attributes:
        signals: (talkers, samples).
        background: (samples,), what is nobody's speech: at `ref_mic`, or else at any channel.
        presence: the probability that each talker speaks, every 32 ms: (talkers, frames).
        microphones: the channel at which each talker is given.
        notes: a `Note` for speech that is in no track.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> jaxbss.talkers.extract(x, jaxbss.talkers.count(x)).presence.shape
        (2, 251)
    """

    signals: Float[np.ndarray, "talkers samples"]
    background: Float[np.ndarray, " samples"]
    presence: Float[np.ndarray, "talkers vad_frames"]
    microphones: list[int]
    notes: tuple[Note, ...]


class Extracted(NamedTuple):
    """`Tracks` without the sound."""

    presence: Float[np.ndarray, "talkers vad_frames"]
    microphones: list[int]
    notes: tuple[Note, ...]


class _Request(NamedTuple):
    ref_mic: Any
    weights: Weights
    dry: bool
    sample_rate: float


class _Heard(NamedTuple):
    """The channels that are recording in a part."""

    lower: Samples  # at the network's rate, with the context
    x: Samples
    offset: float  # the samples into `lower` at which `x` starts
    power: Float[np.ndarray, " channels"]
    references: Int[np.ndarray, " channels"]  # where each one's line has its background


class _Track(NamedTuple):
    signal: Float[np.ndarray, " samples"]
    lower: Float[np.ndarray, " samples"]  # at the network's rate, with the context
    presence: Float[np.ndarray, " vad_frames"]


class _Made(NamedTuple):
    signals: Block
    presence: Float[np.ndarray, "talkers vad_frames"]
    unclaimed: Float[np.ndarray, " vad_frames"]  # the presence of anyone else


def extract_blocks(
    recording: Recording,
    roster: Roster,
    ref_mic: Any,
    dry: bool,
    weights: Weights,
    append: Callable[[Block], None],
    progress: Progress = lambda done: None,
) -> Extracted:
    """`append` takes one block after another."""
    reader, n_frames = recording.reader, roster.activity.shape[1]
    request = _Request(ref_mic, weights, dry, reader.sample_rate)
    speaks, fade = is_active(roster.activity), CrossFade()
    presence, unclaimed = np.zeros(speaks.shape, np.float32), np.zeros(n_frames, np.float32)

    def sample(frame: int) -> int:
        return min(round(frame * VAD_HOP * reader.sample_rate / SAMPLE_RATE), reader.n_samples)

    for (window, rows, best), lower, lines in _parts(recording, speaks, roster.microphones):
        start, stop, first, last = window
        if ref_mic == "best":
            references = (lines[rows, None] == lines[rows][None]).argmax(1)
        else:
            rows = np.union1d(rows, ref_mic)
            references = np.full_like(rows, np.searchsorted(rows, ref_mic))
        x = reader.read(sample(start), sample(stop + FADE))[rows]
        offset = sample(start) * SAMPLE_RATE / reader.sample_rate - first * VAD_HOP
        heard = _Heard(lower[rows], x, offset, recording.power[rows], references)
        talkers = np.flatnonzero(speaks[:, first:last].any(1))
        present = Roster(roster.activity[talkers, first:last], np.searchsorted(rows, best[talkers]))
        made, kept = _made(request, present, heard), slice(start - first, stop - first)
        signals = np.zeros((len(speaks) + 1, x.shape[1]), np.float32)
        signals[[*talkers, -1]] = made.signals
        presence[talkers, start:stop] = made.presence[:, kept]
        unclaimed[start:stop] = made.unclaimed[kept]
        append(fade.join(signals, sample(stop) - sample(start)))
        progress(stop / n_frames)
    # Someone whom the network doubts throughout was still counted, and so must have spoken.
    doubted = (presence > 0.9).sum(1) < vad_frames(0.15)
    presence[doubted] = np.maximum(presence, speaks)[doubted]
    given_at = roster.microphones if ref_mic == "best" else [ref_mic] * len(speaks)
    notes = unclaimed_notes(unclaimed, recording.seconds)
    return Extracted(presence, [recording.channels[k] for k in given_at], notes)


def _parts(
    recording: Recording, speaks: Turns, microphones: Int[np.ndarray, " talkers"]
) -> Iterator[tuple[Part, Samples, Int[np.ndarray, " channels"]]]:
    """Each with what it sees at the network's rate, and the line that each channel is on."""
    for window in windows(speaks.shape[1], WINDOW, CONTEXT):
        lower = recording.working.read(window.first * VAD_HOP, window.last * VAD_HOP)
        lines = np.zeros(len(lower), int)
        for line in lines_of(InMemory(lower, SAMPLE_RATE)):
            lines[line] = line[0]
        own = speaks[:, window.first : window.last]
        for part in parts_of(window, lower, recording.power, own, microphones, lines):
            first, last = (VAD_HOP * (frame - window.first) for frame in part.window[2:])
            yield part, lower[:, first:last], lines


def _made(request: _Request, roster: Roster, heard: _Heard) -> _Made:
    """The background holds what the talkers leave of each line."""
    x, best, references = heard.x, roster.microphones, heard.references
    given_at = best if request.ref_mic == "best" else references[best]
    tracks, lower = _tracks(request, roster, heard) if len(best) else ({}, heard.lower)
    signals, unclaimed = np.zeros((len(best) + 1, x.shape[1]), np.float32), []
    presence = np.zeros(roster.activity.shape, np.float32)
    for row, mic in enumerate(given_at):
        signals[row], presence[row] = tracks[row, mic].signal, tracks[row, best[row]].presence
    for reference in np.unique(references):
        talkers, line = np.flatnonzero(references[best] == reference), references == reference
        here = [tracks[row, reference] for row in talkers.tolist()]
        signals[-1] += (left := x[reference] - sum(one.signal for one in here))
        if request.ref_mic == "best":
            own = [(line[: best[row]].sum(), signals[row]) for row in talkers]
            signals[-1] += unheard_sound(x[line], heard.power[line], own, left, request.sample_rate)
        claimed = sum((one.lower for one in here), 0 * lower[reference])
        doubt = unclaimed_speech(lower[reference], claimed, request.weights)
        if (doubt > SURE).any():  # WPE can put a trace of one line's speech into another's noise
            as_recorded = unclaimed_speech(heard.lower[reference], claimed, request.weights)
            doubt = np.minimum(doubt, as_recorded)
        unclaimed.append(doubt)
    return _Made(signals, presence, np.max(unclaimed, 0))


def _tracks(
    request: _Request, roster: Roster, given: _Heard
) -> tuple[dict[tuple[int, int], _Track], Samples]:
    """Each talker at their microphone and at their line's reference; and what the filters heard."""
    means = given.lower.mean(1, keepdims=True)  # a DC offset is background
    lower, x, best = given.lower - means, given.x - means, roster.microphones
    mics = np.stack([best, given.references[best]], 1)
    weights, dry = request.weights, request.dry
    heard = dereverberated(lower, mics) if dry else lower
    sound = listen(heard, weights)
    if not dry and (clearer := _clearer(lower, sound, roster, weights)):
        (heard, sound), dry = clearer, True
    outputs, plain, *room = outputs_of(heard, roster, mics, weights, dry, sound)
    settings = PostFilter.of(dry, *room)
    isolation = isolation_of(lower, roster.activity) * (not dry)
    floor = floor_of(roster.activity) if len(x) == 1 else None
    turns = turns_of(roster.activity)

    def finished(row: int, mic: int) -> _Track:
        at, own = (row, int(mic != best[row])), Excerpt.around(turns[row])
        gentle = None if plain is None else own.of(plain[at])
        found = postfiltered(own.of(outputs[at]), own.of(heard[mic]), weights, settings, gentle)
        signal = own.put_back(found.signal, heard.shape[1])
        presence = own.put_back(found.presence, turns.shape[1], hop=1)
        if floor is not None:
            signal = signal * at_samples(floor[row], len(signal))
            presence = presence * floor[row]
        elif mic == best[row]:
            signal = signal + isolation[row, mic] * (lower[mic] - signal)
        whole = at_full_rate(signal, lower[mic], x[mic], request.sample_rate, given.offset)
        return _Track(whole, signal, presence)

    pairs = sorted({(row, int(mic)) for row, own in enumerate(mics) for mic in own})
    return dict(zip(pairs, in_threads(finished, *zip(*pairs, strict=True)), strict=True)), heard


def _clearer(
    x: Samples, sound: Sound, roster: Roster, weights: Weights
) -> tuple[Samples, Sound] | None:
    """The channels without their reverberation, if the network hears the talkers only then."""
    speaks = is_active(roster.activity).max(0)

    def presence(sound: Sound) -> float:
        at_frames = sound.presence[1::2][: len(speaks)]
        return float(np.average(at_frames, weights=speaks[: len(at_frames)] + 1e-6))

    if presence(sound) > DOUBTED:
        return None
    dry = dereverberated(x, roster.microphones)
    heard = listen(dry, weights)
    return (dry, heard) if 1 - presence(heard) < CLEARER * (1 - presence(sound)) else None
