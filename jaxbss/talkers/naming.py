"""Speaker identification: which track, if any, has the voice of each sample.

The set is open, so each further voice is a further chance of a wrong name (Zigel and Wasserblat,
"How to deal with multiple-targets in speaker identification systems?", Odyssey 2006). The score
that a match needs therefore depends on the number of voices.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.names import ANONYMOUS, filled, rttm_labels
from jaxbss.io.turns import Diarization
from jaxbss.kernels.assignment import best_order
from jaxbss.notes import Note
from jaxbss.signal.readers import AudioReader
from jaxbss.talkers.options import SHORTEST_SECONDS
from jaxbss.talkers.voice.embedding import SIZE, embed_voice
from jaxbss.talkers.voice.samples import Sample, samples_of

COUNTS = (1, 2, 5, 10, 20, 50, 120, 200)  # of voices
TOGETHER = 3  # matches, past which further ones ease the threshold no more
CONTRASTS = (18, 36)  # decibels: about the range of the speech that the decision was fitted on
FRAME_SECONDS = 0.032
TELEPHONE, ABOVE = slice(4, 110), slice(144, 250)  # its bins up to 3.4 kHz, and from 4.5 kHz
EMPTY = 60  # decibels under the peak: of the clean speech fitted on, none was so low above 4.5 kHz

Table = Float[np.ndarray, "voices talkers"]


class Voice(NamedTuple):
    """All that is kept of a sample."""

    embedding: Float[np.ndarray, " size"]
    contrast: float  # decibels: noise and reverberation lower it
    is_narrow: bool  # whether it has no more than a telephone's band


class Decision(NamedTuple):
    weights: tuple[float, ...]  # of `evidence`
    thresholds: tuple[float, ...]  # for each of `COUNTS`
    slope: float  # by how much less a threshold lets e times as many strangers pass

    def threshold(self, count: int, together: int) -> float:
        alone = np.interp(np.log(count), np.log(COUNTS), self.thresholds)
        return float(alone - self.slope * np.log(together))


# `python -m experiments.voice.naming` fits it, on tracks of talkers whom the model has not heard.
DECISION = Decision(
    weights=(1.0, 4.367, -0.021, -0.038),
    thresholds=(1.039, 1.067, 1.12, 1.137, 1.128, 0.939, 0.779, 0.669),
    slope=0.142,
)


def named(
    tracks: AudioReader, found: Diarization, voices: Mapping[str, Voice]
) -> tuple[Diarization, tuple[Note, ...]]:
    """A talker with no name, or an anonymous label, gets a voice's. A name that was given stays."""
    names, people = list(found.names), list(voices)
    # Our own RTTM has _ for a space, and may come back as the turns.
    absent = [name for name in people if {name, *rttm_labels([name])}.isdisjoint(names)]
    is_free = [name not in voices and (not name or ANONYMOUS.fullmatch(name)) for name in names]
    if absent and any(is_free):
        heard = list(map(voice_of, samples_of(tracks)))
        scores = evidence(list(voices.values()), heard) @ DECISION.weights
        # Those who have a name take part, so that a voice like theirs goes to nobody else.
        for voice, talker in identified(scores[[people.index(name) for name in absent]]):
            if is_free[talker]:
                names[talker] = absent[voice]
    aside = "" if all(is_free) else ", unless one whose name was given"
    notes = (
        Note(
            "absent-voice",
            f"no talker has the voice of {name} beyond doubt{aside}, so nobody got that name. If "
            "they do speak, give a longer or a cleaner sample, or fewer voices",
        )
        for name in absent
        if name not in names
    )
    return found._replace(names=filled(names, voices)), tuple(notes)


def voice_of(sample: Sample) -> Voice:
    """A track that is as good as silent is like no voice."""
    if len(sample.clip) < SHORTEST_SECONDS * sample.sample_rate:
        return Voice(np.zeros(SIZE), 0.0, False)
    levels = _loud_levels(*sample)
    low, high = np.quantile(levels[:, TELEPHONE], [0.1, 0.9], axis=0)
    is_narrow = levels[:, ABOVE].max(initial=-np.inf) < levels.max() - EMPTY
    return Voice(np.asarray(embed_voice(*sample)), float((high - low).mean()), bool(is_narrow))


def evidence(
    voices: Sequence[Voice], tracks: Sequence[Voice]
) -> Float[np.ndarray, "voices talkers 4"]:
    """Of each pair: the cosine, the partial correlation, the lesser contrast, and both narrow.

    The partial correlation is the likeness that the other voices and tracks do not explain, so a
    sex or a microphone that they share counts for little. Clean clips are more alike than noisy
    ones, whoever speaks, and so are two from telephones. The last two allow for that.
    """
    vectors, contrasts, narrow = (
        np.array(one, float) for one in zip(*voices, *tracks, strict=True)
    )
    cosines = vectors @ vectors.T
    # The ridge is the chance in an embedding: two clips of one person have a cosine of about 0.5.
    precision = np.linalg.inv(cosines + np.eye(len(cosines)))
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    lesser = np.minimum.outer(contrasts, contrasts).clip(*CONTRASTS)
    pairs = np.stack([cosines, partial, lesser, np.outer(narrow, narrow)], -1)
    return pairs[: len(voices), len(voices) :]


def identified(scores: Table) -> list[tuple[int, int]]:
    """Several tracks seldom match by chance at once, so together they need less than one alone.

    It is the step-up procedure of Benjamini and Hochberg, "Controlling the false discovery rate",
    JRSS B, 1995, cut off so that a stranger among known people is still safe.
    """
    for together in range(TOGETHER, 0, -1):
        if len(pairs := matches(scores, DECISION.threshold(len(scores), together))) >= together:
            return pairs
    return []


def matches(table: Table, threshold: float) -> list[tuple[int, int]]:
    """Pairs of a voice and a talker, of whom each is in one pair at most."""
    size = max(table.shape)
    leads = np.pad((table - threshold).clip(0), [(0, size - length) for length in table.shape])
    return [(row, int(k)) for row, k in enumerate(best_order(leads)) if leads[row, k] > 0]


def _loud_levels(
    clip: Float[np.ndarray, " samples"], sample_rate: float
) -> Float[np.ndarray, "frames bins"]:
    """In decibels, without the pauses."""
    size = round(FRAME_SECONDS * sample_rate)
    frames = np.pad(clip / abs(clip).max(), (0, -len(clip) % size)).reshape(-1, size)
    frames -= frames.mean(1, keepdims=True)
    power = frames.var(1)
    loud = frames[power >= 0.3 * power.sum() / max(np.count_nonzero(power), 1)]
    return 20 * np.log10(abs(np.fft.rfft(loud * np.hanning(size))) + 1e-10)
