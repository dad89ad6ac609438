"""Each talker's segments as utterances: stretches that each suit one line of subtitles."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbss.io.turns import Segment
from jaxbss.kernels.numerics import averaged
from jaxbss.signal.readers import AudioReader, Selected
from jaxbss.signal.resampling import at_rate
from jaxbss.signal.windows import flagged, runs
from jaxbss.talkers.checkpoints import FRAME, RATE, Clip
from jaxbss.talkers.network.bands import HOP_LENGTH
from jaxbss.talkers.network.weights import on_device
from jaxbss.talkers.presence import LIKELY, SHORTEST, listen

LONGEST = 8.0  # seconds: about two lines of subtitles
PAUSE = 0.6  # seconds: a shorter one lies within a sentence
MARGIN = 0.15  # seconds: a word begins and ends more faintly than a segment does
TICK = 0.01  # seconds
DIP = 15  # ticks: longer than the silence within a word
PEAK = 0.5  # of each clip: recognisers hear faint speech less well
FLOOR = 4e-3  # of its peak: in deeper silence the speech network misses a lone word
# Ratios of powers.
FAINT = 0.1  # to the louder sounds: so little may be what the cleaning left of a noise
MURMUR = 1e-3  # to the talker's mean: below it, what is faint is what others left
INAUDIBLE = 1e-6  # to what sounds at the same time

Span = tuple[float, float]

_weights = cache(lambda: on_device(None))


class Utterance(NamedTuple):
    start: float
    end: float
    track: AudioReader
    wider: Span  # with its margins

    def read(self) -> Clip:
        x = _read(self.track, *self.wider)[0]
        return x / (abs(x).max(initial=0) or 1) * PEAK


def utterances(tracks: AudioReader, segments: Sequence[Segment]) -> dict[int, list[Utterance]]:
    """Each talker's, but for those that hold only what was left of other sounds.

    No sample is in two of them. Any tracks past the talkers' hold the rest of the recording.
    """
    found, powers, means = {}, {}, {}
    for talker in sorted({talker for talker, *_ in segments}):
        spans = [(start, end) for who, start, end in segments if who == talker]
        found[talker] = own = _of_track(at_rate(Selected(tracks, [talker]), RATE), spans)
        powers[talker] = np.array([_powers(_read(tracks, *one.wider)) for one in own])
        seconds = [one.end - one.start + TICK for one in own]
        means[talker] = np.average(powers[talker][:, talker], weights=seconds)

    def is_said(one: Utterance, talker: int, at_once: Float[np.ndarray, " tracks"]) -> bool:
        own, total = at_once[talker], at_once.sum()
        if own <= INAUDIBLE * total or own < min(MURMUR * means[talker], FAINT * total):
            return False
        return bool(own > FAINT * max(total, *means.values()) or speech_in(one.read()).any())

    return {
        talker: [
            one for one, row in zip(own, powers[talker], strict=True) if is_said(one, talker, row)
        ]
        for talker, own in found.items()
    }


def speech_in(x: Clip) -> Bool[np.ndarray, " frames"]:
    """The frames of Whisper in which the speech network hears speech, at whatever level."""
    hiss = FLOOR * abs(x).max() * np.random.default_rng(0).normal(size=(1, len(x)))
    is_speech = listen(x + hiss, _weights()).presence[1:] > LIKELY
    found = runs(is_speech, least=round(SHORTEST * RATE / HOP_LENGTH))
    return flagged(found * HOP_LENGTH // FRAME, len(x) // FRAME)


def seconds_of_speech(x: Clip) -> float:
    return speech_in(x).sum() * FRAME / RATE


def halves(x: Clip) -> list[Clip]:
    """Each has a good part of the speech, of which there must be some."""
    times = np.flatnonzero(speech_in(x)) * FRAME
    margin = min(len(times) // 4, RATE // FRAME)
    first, last = times[margin], times[-margin]
    return np.split(x, [first + round(_quietest(x[first:last]) * RATE)])


def _quietest(x: Clip) -> float:
    """The time at which a cut is least likely to go through a word."""
    size = round(TICK * RATE)
    power = x[: len(x) // size * size].reshape(-1, size).var(1, np.float64)
    return TICK * int(averaged(power, DIP).argmin())


def _of_track(track: AudioReader, segments: Sequence[Span]) -> list[Utterance]:
    spans = [part for span in _joined(sorted(segments)) for part in _cut(track, *span)]
    starts, ends = np.transpose(spans)
    borders = np.r_[-np.inf, (ends[:-1] + starts[1:]) / 2, np.inf]
    wider = np.c_[np.maximum(starts - MARGIN, borders[:-1]), np.minimum(ends + MARGIN, borders[1:])]
    return [Utterance(*span, track, tuple(one)) for span, one in zip(spans, wider, strict=True)]


def _joined(segments: Sequence[Span]) -> list[Span]:
    spans: list[Span] = []
    for start, end in segments:
        if spans and start - spans[-1][1] < (PAUSE if end - spans[-1][0] <= LONGEST else 0):
            spans[-1] = spans[-1][0], max(end, spans[-1][1])
        else:
            spans.append((start, end))
    return spans


def _cut(track: AudioReader, start: float, end: float) -> Iterator[Span]:
    while end - start > LONGEST:
        first = start + LONGEST / 4
        x = _read(track, first, min(start + LONGEST, end - LONGEST / 4))[0]
        if len(x) < TICK * RATE:
            break
        yield start, (start := round(first + _quietest(x), 3))
    yield start, end


def _powers(x: Float[np.ndarray, "tracks samples"]) -> Float[np.ndarray, " tracks"]:
    return x.var(1, np.float64) if x.size else np.zeros(len(x))


def _read(tracks: AudioReader, start: float, end: float) -> Float[np.ndarray, "tracks samples"]:
    first, last = (
        min(max(round(at * tracks.sample_rate), 0), tracks.n_samples) for at in (start, end)
    )
    return tracks.read(first, last)
