"""Who said what. Recognition itself is another library's work."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxbss.io.transcripts import Line
from jaxbss.io.turns import Segment
from jaxbss.signal.readers import AudioReader
from jaxbss.talkers.checkpoints import Clip
from jaxbss.talkers.options import DEFAULT_MODEL, require_speech_rate
from jaxbss.talkers.utterances import Utterance, utterances
from jaxbss.talkers.whisper import Whisper

if TYPE_CHECKING:
    from jaxbss.kernels.arrays import Progress
    from jaxbss.talkers.finding import Talkers

Model = str | os.PathLike[str] | Callable[[Clip], Any]
# It takes one talker's utterances, and gives the place and the text of those that it hears.
Recogniser = Callable[[Sequence[Utterance]], Iterator[tuple[int, str]]]


def transcribe(
    found: "Talkers", sample_rate: float, model: Model = DEFAULT_MODEL, language: str | None = None
) -> list[Line]:
    """Who said what: the words in each track, as lines of up to 8 s.

    The model hears a track only within that talker's segments. Whisper needs the `transcribe`
    extra, and downloads its weights the first time.

    Args:
        found: what `find_talkers` gave.
        sample_rate: that of the recording, in hertz.
        model: a Whisper's name on the Hugging Face hub, or a folder that holds one. Or any function
            that takes one line's float32 samples at 16 kHz, and gives its text.
        language: Whisper's code for it, such as "en". By default it is told from each few seconds.

    Returns:
        (talker, start, end, text) for each line, in the order of their starts. As in `segments`, a
        talker is a row of `signals` and of `names`, and the times are seconds.

    Raises:
        ImportError: if Whisper is asked for and the extra is not installed, or is too old.
        ValueError: for a model that cannot be loaded, an unknown language or a wrong rate.

    Example:
        >>> found = jaxbss.find_talkers(jaxbss.demo_recording().mixture, 16_000)
        >>> lines = jaxbss.transcribe(found, 16_000, model=lambda clip: "some words")
        >>> sorted({(found.names[line.talker], line.text) for line in lines})
        [('talker_1', 'some words'), ('talker_2', 'some words')]
    """
    if not (hasattr(found, "signals") and hasattr(found, "segments")):
        raise ValueError(f"expected what find_talkers gives, but got {type(found).__name__}")
    require_speech_rate(sample_rate)
    cure = "give the sample_rate that find_talkers had"
    if (rate := getattr(found, "_sample_rate", None) or sample_rate) != sample_rate:
        raise ValueError(f"the tracks are at {rate:g} Hz, not at {sample_rate:g} Hz: {cure}")
    tracks = _Tracks(found, round(sample_rate))
    if any(end > tracks.n_samples / sample_rate + 0.01 for *_, end in found.segments):
        raise ValueError(f"at {sample_rate:g} Hz the tracks end before their segments do: {cure}")
    return lines_in(tracks, found.segments, recogniser_of(model, language))


def recogniser_of(model: Model, language: str | None) -> Recogniser:
    if isinstance(model, str | os.PathLike):
        return Whisper(model, language)
    if not callable(model):
        raise ValueError(f"model must be a name, a folder or a function, but got {model!r:.60}")
    if language is not None:
        raise ValueError("language is only for Whisper: let your own function set its language")
    return partial(_one_by_one, model)


def lines_in(
    tracks: AudioReader,
    segments: Sequence[Segment],
    recogniser: Recogniser,
    progress: "Progress" = lambda done: None,
) -> list[Line]:
    """Whoever says most comes first, since their speech tells the language best."""
    found = utterances(tracks, segments)
    seconds = {talker: sum(one.end - one.start for one in own) for talker, own in found.items()}
    lines, done = [], 0.0
    for talker in sorted(found, key=lambda talker: -seconds[talker]):
        for place, text in recogniser(found[talker]):
            one = found[talker][place]
            lines.append(Line(talker, one.start, one.end, " ".join(text.split())))
            done += one.end - one.start
            progress(min(done / (sum(seconds.values()) or 1), 1))
    said = (line for line in lines if any(character.isalnum() for character in line.text))
    return sorted(said, key=lambda line: (line.start, line.talker))


class _Tracks:
    """A reader of the talkers and then the background, which copies only what is read."""

    def __init__(self, found: "Talkers", sample_rate: int) -> None:
        signals, background = np.asarray(found.signals), getattr(found, "background", ())
        # Tracks that the caller has cut or resampled no longer go with it.
        self._rows = [*signals, *[background] * (len(background) == signals.shape[-1])]
        self.n_channels, self.n_samples = len(self._rows), signals.shape[-1]
        self.sample_rate = sample_rate

    def read(self, start: int, stop: int) -> Float[np.ndarray, "tracks samples"]:
        return np.array([row[start:stop] for row in self._rows], np.float32)


def _one_by_one(
    model: Callable[[Clip], Any], found: Sequence[Utterance]
) -> Iterator[tuple[int, str]]:
    return enumerate(_text_of(model(one.read())) for one in found)


def _text_of(result: Any) -> str:
    """The pipelines of transformers, and OpenAI's own package, give it in a dictionary."""
    text = result.get("text") if isinstance(result, Mapping) else result
    if not isinstance(text, str):
        raise ValueError(f"model must give each clip's text as a str, but gave {result!r:.60}")
    return text
