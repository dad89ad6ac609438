"""Each talker's sound from a recording of any rate and length, one window after another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbss.dsp.windows import CrossFade, windows
from jaxbss.linalg.arrays import Progress, in_threads
from jaxbss.linalg.numerics import total
from jaxbss.planning.notes import Note
from jaxbss.source.network.bands import SAMPLE_RATE
from jaxbss.source.network.layers import Weights
from jaxbss.talkers.dereverberation import dereverberated
from jaxbss.talkers.excerpt import Excerpt
from jaxbss.talkers.postfilter import PostFilter, postfiltered
from jaxbss.talkers.presence import VAD_HOP, vad_frames
from jaxbss.talkers.recording import Recording
from jaxbss.talkers.roster import Roster
from jaxbss.talkers.rounds import outputs_of
from jaxbss.talkers.turns import at_samples, floor_of, is_active, isolation_of, turns_of
from jaxbss.talkers.unclaimed import unclaimed_notes, unclaimed_speech
from jaxbss.talkers.unheard import unheard_moments, unheard_notes
from jaxbss.talkers.upper_band import at_full_rate

WINDOW, CONTEXT, FADE = vad_frames(64), vad_frames(6), vad_frames(0.25)

Block = Float[np.ndarray, "talkers+1 samples"]  # the background is last


class Tracks(NamedTuple):
    """What `extract` gives. The talkers are in the roster's order.

    Attributes:
        signals: (talkers, samples).
        background: (samples,), what is nobody's speech: at `ref_mic`, or else the first channel.
        presence: the probability that each talker speaks, every 32 ms: (talkers, frames).
        microphones: the channel at which each talker is given.
        notes: a `Note` for speech that is in no track, and for sound that is in no output.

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
    recording: Recording
    given_at: Int[np.ndarray, " talkers"]
    reference: int
    weights: Weights
    dry: bool


class _Window(NamedTuple):
    own: Float[np.ndarray, "talkers samples"]  # where each is given
    at_reference: Float[np.ndarray, " samples"]  # all of them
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
    reference = 0 if ref_mic == "best" else ref_mic
    given_at = roster.microphones if ref_mic == "best" else 0 * roster.microphones + reference
    rate = reader.sample_rate
    speaks, fade = is_active(roster.activity), CrossFade()
    presence, unclaimed = np.zeros(speaks.shape, np.float32), np.zeros(n_frames, np.float32)
    unheard = []

    def sample(frame: int) -> int:
        return min(round(frame * VAD_HOP * rate / SAMPLE_RATE), reader.n_samples)

    for start, stop, first, last in windows(n_frames, WINDOW, CONTEXT):
        talkers = np.flatnonzero(speaks[:, first:last].any(1))
        x = reader.read(sample(start), sample(stop + FADE))
        signals = np.zeros((len(speaks) + 1, x.shape[1]), np.float32)
        signals[-1] = x[reference]
        lower = recording.working.read(first * VAD_HOP, last * VAD_HOP)
        kept_frames = slice(start - first, stop - first)
        if len(talkers):
            request = _Request(recording, given_at[talkers], reference, weights, dry)
            present = Roster(roster.activity[talkers, first:last], roster.microphones[talkers])
            offset = sample(start) * SAMPLE_RATE / rate - first * VAD_HOP
            own, at_reference, heard, left = _window(request, present, lower, x, offset)
            presence[talkers, start:stop] = heard[:, kept_frames]
            signals[talkers] = own
            signals[-1] -= at_reference
        else:
            left = unclaimed_speech(lower[reference], 0 * lower[reference], weights)
        unclaimed[start:stop] = left[kept_frames]
        kept = sample(stop) - sample(start)
        signals = fade.join(signals, kept)
        rows = np.array([*given_at, reference])
        moments = unheard_moments(x[:, :kept], signals, rows, recording.power, rate)
        unheard += [(recording.channels[k], sample(start) / rate + time) for k, time in moments]
        append(signals)
        progress(stop / n_frames)
    # Someone whom the network doubts throughout was still counted, and so must have spoken.
    doubted = (presence > 0.9).sum(1) < vad_frames(0.15)
    presence[doubted] = np.maximum(presence, speaks)[doubted]
    notes = unclaimed_notes(unclaimed, recording.seconds) + unheard_notes(unheard)
    return Extracted(presence, [recording.channels[k] for k in given_at], notes)


def _window(
    request: _Request, roster: Roster, lower: np.ndarray, x: np.ndarray, offset: float
) -> _Window:
    """`lower` is at the network's rate, and `x` starts `offset` samples into it."""
    means = lower.mean(1, keepdims=True)  # a DC offset is background
    lower, x, best = lower - means, x - means, roster.microphones
    mics = np.stack([best, np.full_like(best, request.reference)], 1)
    heard = dereverberated(lower, mics) if request.dry else lower
    outputs, plain, *room = outputs_of(heard, roster, mics, request.weights, request.dry)
    settings, weights = PostFilter.of(request.dry, *room), request.weights
    isolation = isolation_of(lower, roster.activity) * (not request.dry)
    floor = floor_of(roster.activity) if len(x) == 1 else None
    turns = turns_of(roster.activity)

    def finished(row: int, mic: int) -> tuple[np.ndarray, ...]:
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
        rate = request.recording.reader.sample_rate
        return at_full_rate(signal, lower[mic], x[mic], rate, offset), presence, signal

    rows = range(len(best))
    pairs = sorted({(row, int(mic)) for row in rows for mic in mics[row]})
    results = dict(zip(pairs, in_threads(finished, *zip(*pairs, strict=True)), strict=True))
    claimed = total(results[row, request.reference][2] for row in rows)
    return _Window(
        np.stack([results[row, request.given_at[row]][0] for row in rows]),
        total(results[row, request.reference][0] for row in rows),
        np.stack([results[row, best[row]][1] for row in rows]),
        unclaimed_speech(heard[request.reference], claimed, weights),
    )
