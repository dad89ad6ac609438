"""The stage `extract`: each talker's track from a recording of any length, a window at a time."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.arrays import Progress, in_threads
from jaxbss.notes import Note
from jaxbss.signal.faults.channels import DEAD_CHANNEL
from jaxbss.signal.faults.scan import lines_of
from jaxbss.signal.readers import InMemory
from jaxbss.signal.windows import CrossFade, Window, flagged, runs, windows
from jaxbss.talkers.diagnostics import SURE, missed_sound, missed_speech, missed_speech_notes
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.network.weights import WeightsLike, on_device
from jaxbss.talkers.options import TalkerOptions
from jaxbss.talkers.postfilter import cleaned
from jaxbss.talkers.presence import (
    VAD_HOP,
    Samples,
    Signal,
    Turns,
    at_samples,
    vad_frames,
    vad_powers,
)
from jaxbss.talkers.recording import Microphones, Waveform, at_full_rate, unscreened
from jaxbss.talkers.roster import Roster, require_own
from jaxbss.talkers.separating import separated
from jaxbss.talkers.turns import Excerpt, floor_of, is_active, isolation_of, turns_of, unchanging
from jaxbss.threads import one_blas_thread

WINDOW, CONTEXT, FADE = vad_frames(64), vad_frames(6), vad_frames(0.25)
SPOKEN = vad_frames(0.5)  # less of a talker's activity may lie where a noise gate has closed
MARGIN = vad_frames(0.5)  # the change is made, and faded, while both microphones still record

Block = Float[np.ndarray, "talkers+1 samples"]  # the background is last
Append = Callable[[Block], None]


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


def extract(
    x: Waveform,
    roster: Roster,
    sample_rate: float = SAMPLE_RATE,
    ref_mic: int | Literal["best"] = "best",
    dry: bool = False,
    weights: WeightsLike = None,
) -> Tracks:
    """A clean track for each talker of a roster, from a recording of any length.

    Args:
        x: the working channels, (channels, samples).
        roster: what `count` made of them.
        sample_rate: in hertz.
        ref_mic: as for `find_talkers`, among these channels.
        dry: also move the room's late reverberation from the talkers to the background.
        weights: as for `find_talkers`.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> tracks = jaxbss.talkers.extract(x, jaxbss.talkers.count(x))
        >>> segments = jaxbss.talkers.timeline(tracks.presence)
    """
    recording = unscreened(x, sample_rate, TalkerOptions(None, ref_mic, dry))
    require_own(roster, len(recording.channels), recording.reader.n_samples, sample_rate)
    tracks = np.empty((len(roster.activity) + 1, recording.reader.n_samples), np.float32)
    found = extracted(recording, roster, dry, on_device(weights), filling(tracks))
    return Tracks(tracks[:-1], tracks[-1], *found)


def filling(tracks: Block) -> Append:
    """A function that puts one block after another into `tracks`."""
    done = 0

    def append(block: Block) -> None:
        nonlocal done
        tracks[:, done : (done := done + block.shape[1])] = block

    return append


def extracted(
    recording: Microphones,
    roster: Roster,
    dry: bool,
    weights: Weights,
    append: Append,
    progress: Progress = lambda done: None,
) -> tuple[Float[np.ndarray, "talkers vad_frames"], list[int], tuple[Note, ...]]:
    """The sound goes to `append`, one block after another. It returns the rest of `Tracks`."""
    speaks, fade, ref_mic = is_active(roster.activity), CrossFade(), recording.ref_mic
    presence = np.zeros((len(speaks) + 1, speaks.shape[1]), np.float32)  # the last is anyone else's
    with one_blas_thread(lapack=dry is True):
        for clip in _clips(recording, roster, speaks):
            start, stop, first, _ = clip.window
            made, heard = _tracks_of(clip, ref_mic == "best", dry, weights)
            rows = [*clip.talkers, -1]
            block = np.zeros((len(presence), made.shape[1]), np.float32)
            block[rows], presence[rows, start:stop] = made, heard[:, start - first : stop - first]
            append(fade.join(block, clip.length))
            progress(stop / speaks.shape[1])
    presence, notes = presence[:-1], missed_speech_notes(presence[-1], recording.seconds)
    # Someone whom the network doubts throughout was still counted, and so must have spoken.
    doubted = (presence > 0.9).sum(1) < vad_frames(0.15)
    presence[doubted] = np.maximum(presence, speaks)[doubted]
    given_at = roster.microphones if ref_mic == "best" else [ref_mic] * len(speaks)
    return presence, [recording.channels[k] for k in given_at], notes


class _Clip(NamedTuple):
    """A window in which the same channels are recording. All else is of those channels alone."""

    window: Window
    talkers: Int[np.ndarray, " present"]  # their rows in the whole roster
    roster: Roster
    lower: Samples  # at the network's rate, with the context
    x: Samples  # at `sample_rate`: `length` samples, and those that fade into the next clip
    sample_rate: float
    length: int
    offset: float  # the samples into `lower` at which `x` starts
    power: Float[np.ndarray, " channels"]
    references: Int[np.ndarray, " channels"]  # where each one's line has its background


class _Track(NamedTuple):
    signal: Signal
    lower: Signal  # at the network's rate, with the context
    presence: Float[np.ndarray, " vad_frames"]


def _tracks_of(
    clip: _Clip, is_best: bool, dry: bool, weights: Weights
) -> tuple[Block, Float[np.ndarray, "talkers+1 vad_frames"]]:
    """The sound, and the presence in it. The background is what the talkers leave of each line."""
    x, (activity, best), references = clip.x, clip.roster, clip.references
    tracks, lower = _talkers_of(clip, dry, weights) if len(best) else ({}, clip.lower)
    signals = np.zeros((len(best) + 1, x.shape[1]), np.float32)
    presence, missed = np.zeros(activity.shape, np.float32), []
    for row, mic in enumerate(best if is_best else references[best]):
        signals[row], presence[row] = tracks[row, mic].signal, tracks[row, best[row]].presence
    for reference in np.unique(references):
        talkers, line = np.flatnonzero(references[best] == reference), references == reference
        here = [tracks[row, reference] for row in talkers.tolist()]
        signals[-1] += (left := x[reference] - sum(one.signal for one in here))
        if is_best:
            own = [(line[: best[row]].sum(), signals[row]) for row in talkers]
            signals[-1] += missed_sound(x[line], clip.power[line], own, left, clip.sample_rate)
        claimed = sum((one.lower for one in here), 0 * lower[reference])
        doubt = missed_speech(lower[reference], claimed, weights)
        if (doubt > SURE).any():  # WPE can put a trace of one line's speech into another's noise
            doubt = np.minimum(doubt, missed_speech(clip.lower[reference], claimed, weights))
        missed.append(doubt[: activity.shape[1]])
    return signals, np.vstack([presence, np.max(missed, 0)])


def _talkers_of(
    clip: _Clip, dry: bool, weights: Weights
) -> tuple[dict[tuple[int, int], _Track], Samples]:
    """Each talker at their microphone and at their line's reference; and what the filters heard."""
    means = clip.lower.mean(1, keepdims=True)  # a DC offset is background
    lower, x, (activity, best) = clip.lower - means, clip.x - means, clip.roster
    mics, turns = np.stack([best, clip.references[best]], 1), turns_of(activity)
    outputs, plain, heard, settings = separated(lower, clip.roster, mics, weights, dry)
    isolation = isolation_of(lower, activity) * (not settings.dry)
    floor = floor_of(activity) if len(x) == 1 else None

    def finished(row: int, mic: int) -> _Track:
        at, own = (row, int(mic != best[row])), Excerpt.around(turns[row])
        gentle = None if plain is None else own.of(plain[at])
        kept, spoken = cleaned(own.of(outputs[at]), own.of(heard[mic]), weights, settings, gentle)
        signal = own.put_back(kept, heard.shape[1])
        presence = own.put_back(spoken, turns.shape[1], hop=1)
        if floor is not None:
            signal = signal * at_samples(floor[row], len(signal))
            presence = presence * floor[row]
        elif mic == best[row]:
            signal = signal + isolation[row, mic] * (lower[mic] - signal)
        whole = at_full_rate(signal, lower[mic], x[mic], clip.sample_rate, clip.offset)
        return _Track(whole, signal, presence)

    pairs = sorted({(row, int(mic)) for row, own in enumerate(mics) for mic in own})
    return dict(zip(pairs, in_threads(finished, *zip(*pairs, strict=True)), strict=True)), heard


def _clips(recording: Microphones, roster: Roster, speaks: Turns) -> Iterator[_Clip]:
    reader, power, _, ref_mic = recording
    rate = reader.sample_rate

    def sample(frame: int) -> int:
        return min(round(frame * VAD_HOP * rate / SAMPLE_RATE), reader.n_samples)

    for window in windows(speaks.shape[1], WINDOW, CONTEXT):
        whole = recording.read_frames(window.first, window.last)
        lines = np.zeros(len(whole), int)
        for line in lines_of(InMemory(whole, SAMPLE_RATE)):
            lines[line] = line[0]
        for part, rows, best in _parts(window, whole, power, speaks, roster.microphones, lines):
            start, stop, first, last = part
            if ref_mic == "best":
                references = (lines[rows, None] == lines[rows][None]).argmax(1)
            else:
                rows = np.union1d(rows, ref_mic)
                references = np.full_like(rows, np.searchsorted(rows, ref_mic))
            talkers = np.flatnonzero(speaks[:, first:last].any(1))
            yield _Clip(
                window=part,
                talkers=talkers,
                roster=Roster(
                    roster.activity[talkers, first:last], rows.searchsorted(best[talkers])
                ),
                lower=whole[
                    rows, VAD_HOP * (first - window.first) : VAD_HOP * (last - window.first)
                ],
                x=reader.read(sample(start), sample(stop + FADE))[rows],
                sample_rate=rate,
                length=sample(stop) - sample(start),
                offset=sample(start) * SAMPLE_RATE / rate - first * VAD_HOP,
                power=power[rows],
                references=references,
            )


def _parts(
    window: Window,
    x: Samples,
    power: Float[np.ndarray, " channels"],
    speaks: Turns,
    mics: Int[np.ndarray, " talkers"],
    lines: Int[np.ndarray, " channels"],
) -> Iterator[tuple[Window, Int[np.ndarray, " live"], Int[np.ndarray, " talkers"]]]:
    """The window, cut where a channel stops or starts; the live channels; and each talker's.

    Where a talker's microphone is not recording, another of the same line takes over.
    """
    start, stop, first, last = window
    framed = np.pad(x, ((0, 0), (0, (last - first) * VAD_HOP - x.shape[1])), "edge")
    levels, speaks = vad_powers(framed) / (power[:, None] + 1e-100), speaks[:, first:last]
    is_silent = levels < DEAD_CHANNEL
    # A channel that is silent throughout shows no sign of whose line it is on.
    may_replace = (lines[:, None] == lines[None]) | is_silent.all(1, keepdims=True)
    is_out = _outages(is_silent, may_replace, speaks, mics)
    for begin, end in unchanging(is_out):
        if (own := (max(first + begin, start), min(first + end, stop)))[0] < own[1]:
            seen = slice(max(begin - MARGIN // 2 - 1, 0), min(end + MARGIN // 2 + 1, last - first))
            is_live = ~is_out[:, begin]
            merits = (speaks[:, seen] @ levels[:, seen].T + 1) * may_replace[mics]
            spares = np.where(is_live[None], merits, -1).argmax(1)
            part = Window(*own, first + seen.start, first + seen.stop)
            yield part, np.flatnonzero(is_live), np.where(is_live[mics], mics, spares)


def _outages(
    is_silent: Bool[np.ndarray, "channels vad_frames"],
    may_replace: Bool[np.ndarray, "channels channels"],
    speaks: Turns,
    microphones: Int[np.ndarray, " talkers"],
) -> Bool[np.ndarray, "channels vad_frames"]:
    """The silences in which a channel misses speech that another has, with their margins."""
    is_out = np.zeros_like(is_silent)
    for channel in np.flatnonzero(is_silent.any(1)):
        is_lacking = is_silent[channel] & ~is_silent[may_replace[channel]].all(0)
        # A noise gate opens again and again, and costs nothing while its own talkers are silent.
        is_gated = len(runs(~is_silent[channel], MARGIN)) > 1
        is_missed = is_lacking & speaks[(microphones == channel) | (not is_gated)].any(0)
        spans = runs(is_silent[channel])
        spans = spans[[is_missed[start:stop].sum() > SPOKEN for start, stop in spans]]
        is_out[channel] = flagged(spans + np.array([[-MARGIN, MARGIN]]), len(is_missed))
    return is_out & ~is_out.all(0)
