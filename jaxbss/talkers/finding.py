"""From a recording of people to one track for each: the pipeline, and `find_talkers` on it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.io.names import lookalike_notes, numbered
from jaxbss.io.turns import Diarization, Segment, Turn, diarization_of, turns_in
from jaxbss.kernels.arrays import Progress
from jaxbss.notes import Note, warn_of
from jaxbss.signal.faults.scan import Scan
from jaxbss.signal.readers import AudioReader, InMemory, Selected
from jaxbss.talkers.extraction import Append, extracted, filling
from jaxbss.talkers.naming import Voice, named, voice_of
from jaxbss.talkers.network.weights import WeightsLike, on_device
from jaxbss.talkers.options import Count, TalkerOptions
from jaxbss.talkers.presence import timeline
from jaxbss.talkers.recording import reader_of, screened
from jaxbss.talkers.roster import completed, counted, roster_given
from jaxbss.talkers.voice.samples import samples_in
from jaxbss.threads import one_blas_thread

COUNTING = 0.35  # its share of the time


class _Values(NamedTuple):
    signals: Float[np.ndarray, "talkers samples"]
    background: Float[np.ndarray, " samples"]
    segments: list[Segment]
    microphones: list[int]
    notes: tuple[Note, ...]


class Talkers(_Values):
    """The result of `find_talkers`. It unpacks into five values, of which `names` is none.

    Attributes:
        signals: (talkers, samples), in the order in which they first speak.
        background: (samples,), what is nobody's speech: at `ref_mic`, or else at any channel.
        segments: (talker, start, end) for each stretch of speech: a row of `signals`, and seconds.
        microphones: the channel at which each talker is given.
        notes: a `Note` for each warning.
        names: one for each row of `signals`: "talker_1" and so on, unless a name was given.

    Example:
        >>> found = jaxbss.find_talkers(jaxbss.demo_recording().mixture, 16_000)
        >>> sorted({talker for talker, start, end in found.segments})
        [0, 1]
    """

    _names: Sequence[str] = ()
    _sample_rate: float | None = None  # for `transcribe` to check

    @property
    def names(self) -> list[str]:
        rows = range(len(self.signals))
        return list(self._names if len(self._names) == len(rows) else map(numbered, rows))

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        result = super()._replace(**{key: changes[key] for key in changes.keys() - {"names"}})
        result._names = tuple(changes.get("names", self._names))
        if np.shape(result.signals)[-1] == np.shape(self.signals)[-1]:  # else maybe resampled
            result._sample_rate = self._sample_rate
        return result

    __replace__ = _replace


def find_talkers(
    x: Float[ArrayLike, "channels samples"],
    sample_rate: float,
    n_talkers: Count = None,
    ref_mic: int | Literal["best"] = "best",
    dry: bool = False,
    seed: int = 0,
    weights: WeightsLike = None,
    voices: Mapping[str, Float[ArrayLike, " samples"]] | None = None,
    segments: Iterable[tuple[str | int, float, float]] | None = None,
) -> Talkers:
    """Count the talkers in a recording, and give each a clean track. It uses two small networks.

    People are known by voice and by place, so one who moves keeps their track. With one microphone
    a track holds its talker's turns, cleaned, but those who talk at once are not separated.

    It cannot be traced, since the count decides the shapes. It calls the stages in
    `jaxbss.talkers`, some of which can be.

    Args:
        x: the recording, (channels, samples), with one channel or more.
        sample_rate: in hertz, 4000 or more.
        n_talkers: how many there are, or a pair of the least and the most; up to 12. By default
            they are counted.
        ref_mic: the channel that all are given at, or "best" for the one that hears each best.
            With a number, the talkers and the background add up to that channel.
        dry: also move the room's late reverberation from the talkers to the background.
        seed: is checked, but no step is random: every seed gives the same result.
        weights: the speech network's, in place of those that ship with jaxbss: the path of a file
            that a training run wrote, or named arrays as `SpeechModel` holds them.
        voices: for each name, some seconds of that person at the same rate, (samples,); a track
            of an earlier result will do. The talker who has that voice gets the name.
        segments: who speaks when, as (name, start, end) in seconds. Then nobody is counted, and
            the result has these names and these segments.

    Returns:
        `Talkers`, with float32 NumPy arrays of the input's length and level.

    Raises:
        ValueError: for a wrong shape or option, a NaN, or a size past the limits.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> found = jaxbss.find_talkers(x, 16_000, ref_mic=0)
        >>> len(found.signals)
        2
        >>> np.allclose(found.signals.sum(0) + found.background, x[0], atol=1e-5)
        True
    """
    options, reader = TalkerOptions(n_talkers, ref_mic, dry, seed), reader_of(x, sample_rate)
    known = (
        (name, voice_of(one))
        for name, one in samples_in({} if voices is None else voices, sample_rate)
    )
    turns, store = None if segments is None else turns_in(segments), _InArray(reader)
    order, (names, spoken), mics, notes = pipeline(reader, options, weights, known, turns, store)
    warn_of(notes)
    result = Talkers(store.tracks[order], store.tracks[-1].copy(), spoken, mics[:-1], notes)
    result._sample_rate = sample_rate
    return result._replace(names=names)


class TrackStore(Protocol):
    """Where the pipeline puts a track for each talker, and then the background."""

    def writing(self, n_talkers: int) -> AbstractContextManager[Append]: ...

    def reading(self) -> AbstractContextManager[AudioReader]: ...


class Findings(NamedTuple):
    """The talkers are in the order in which they first speak."""

    order: list[int]  # each one's track in the store
    diarization: Diarization
    microphones: list[int]  # the background's is the last
    notes: tuple[Note, ...]


@one_blas_thread()
def pipeline(
    reader: AudioReader,
    options: TalkerOptions,
    weights: WeightsLike,
    voices: Iterable[tuple[str, Voice]],
    turns: Sequence[Turn] | None,
    store: TrackStore,
    scan: Scan | None = None,
    progress: Progress = lambda done: None,
) -> Findings:
    """All stages in order, for `find_talkers` and the command. It holds one window at a time."""
    recording, faults = screened(reader, options, scan)
    given = None if turns is None else diarization_of(turns, recording.seconds, options.bounds)
    known, weights = dict(voices), on_device(weights)

    def stage(start: float, stop: float) -> Progress:
        return lambda done: progress(start + done * (stop - start))

    if given is None:
        heard = counted(recording, options.bounds, weights, stage(0, COUNTING))
        roster, remarks = completed(heard, options.bounds)
    else:
        roster = roster_given(recording, given, weights, stage(0, COUNTING))
        remarks = lookalike_notes(given.names)
    rows = list(range(len(roster.activity)))
    with store.writing(len(rows)) as append:
        presence, mics, missed = extracted(
            recording, roster, options.dry, weights, append, stage(COUNTING, 1)
        )
    # What was given is in order already, and stands.
    order, found = (
        (rows, given) if given else _in_order(timeline(presence, recording.seconds), rows)
    )
    with store.reading() as tracks:
        found, absences = named(Selected(tracks, order), found, known)
    background = recording.channels[0 if recording.ref_mic == "best" else recording.ref_mic]
    notes = faults + remarks + missed + absences
    return Findings(order, found, [*(mics[row] for row in order), background], notes)


def _in_order(segments: list[Segment], rows: list[int]) -> tuple[list[int], Diarization]:
    """The rows in the order in which they first speak, and their segments, with no names yet."""
    order = list(dict.fromkeys([*(one.talker for one in segments), *rows]))
    renumbered = [one._replace(talker=order.index(one.talker)) for one in segments]
    return order, Diarization([""] * len(order), renumbered)


class _InArray:
    def __init__(self, like: AudioReader) -> None:
        self._like = like

    def writing(self, n_talkers: int) -> AbstractContextManager[Append]:
        self.tracks = np.empty((n_talkers + 1, self._like.n_samples), np.float32)
        return nullcontext(filling(self.tracks))

    def reading(self) -> AbstractContextManager[AudioReader]:
        return nullcontext(InMemory(self.tracks, self._like.sample_rate))
