"""From a recording of people to one track for each."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.io.names import numbered
from jaxbss.io.segments import Segment, diarization_of, turns_in
from jaxbss.notes import Note, warn_of
from jaxbss.signal.readers import InMemory
from jaxbss.talkers.given import roster_for
from jaxbss.talkers.naming import named, voice_of
from jaxbss.talkers.network.weights import WeightsLike, on_device
from jaxbss.talkers.options import Count, TalkerOptions, samples_in
from jaxbss.talkers.recording import reader_of, screened
from jaxbss.talkers.stages import extract
from jaxbss.talkers.timing import who_speaks_when
from jaxbss.threads import one_blas_thread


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
    with one_blas_thread():
        recording, reference, faults = screened(reader, options)
        samples, given = samples_in({} if voices is None else voices, sample_rate), None
        if segments is not None:
            given = diarization_of(turns_in(segments), recording.seconds, options.bounds)
        known = {name: voice_of(sample) for name, sample in samples}
        roster, remarks = roster_for(recording, options.bounds, given, on_device(weights))
    tracks = extract(recording, roster, sample_rate, reference, dry, weights)
    order, found = who_speaks_when(tracks.presence, recording.seconds, given)
    signals, microphones = tracks.signals[order], [tracks.microphones[row] for row in order]
    found, absences = named(InMemory(signals, sample_rate), found, known)
    warn_of(notes := faults + remarks + tracks.notes + absences)
    result = Talkers(signals, tracks.background, found.segments, microphones, notes)
    result._sample_rate = sample_rate
    return result._replace(names=found.names)
