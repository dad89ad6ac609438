"""What `jaxbss talkers` does with one recording, and what `--voice` and `--rttm` tell of it."""

import ctypes
import hashlib
import platform
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import lru_cache
from os.path import expanduser
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from jaxbss.cli.jobs.results import MIXTURE, RTTM
from jaxbss.cli.jobs.task import Outputs, Shape, Summary, Work
from jaxbss.io.audio import open_recording
from jaxbss.io.formats import FileError
from jaxbss.io.names import file_stems, folded, numbered, recording_label
from jaxbss.io.turns import UNNAMED, Turn, diarization_of, write_rttm
from jaxbss.limits import MAX_VOICES
from jaxbss.notes import Channels, Message, Note, errors_about
from jaxbss.signal.readers import AudioReader
from jaxbss.talkers.options import TalkerOptions
from jaxbss.talkers.voice.samples import Sample, checked_names, checked_sample

if TYPE_CHECKING:
    from jaxbss.talkers.naming import Voice

BACKGROUND = "background"
MOST_LISTED = 5  # of the recordings in an RTTM, in a message
M_ARENA_MAX = -8  # from glibc's malloc.h


def voice_files(arguments: Sequence[str]) -> dict[str, Path]:
    pairs = [argument.partition("=")[::2] for argument in arguments]
    for argument, (_, file) in zip(arguments, pairs, strict=True):
        if not file:
            raise ValueError(f"--voice takes NAME=FILE, as in anna=anna.wav, not {argument!r}.")
    with errors_about("--voice"):
        names = checked_names([name for name, _ in pairs])
    # A shell leaves a ~ alone after the equals sign.
    return {name: Path(expanduser(file)) for name, (_, file) in zip(names, pairs, strict=True)}


@dataclass(frozen=True)
class VoiceFile:
    """A sample that passed its checks, and is read again when it is needed."""

    name: str
    path: Path
    digest: bytes
    held: Sample | None = field(compare=False)

    @classmethod
    def checked(cls, name: str, path: Path, hold: bool) -> Self:
        sample = _sample_in(path, name)
        return cls(name, path.absolute(), _digest(name, sample), sample if hold else None)

    def read(self) -> Sample:
        sample = self.held or _sample_in(self.path, self.name)
        if _digest(self.name, sample) != self.digest:
            raise FileError(self.path, "it changed while the command ran. Run the command again.")
        return sample


def _sample_in(path: Path, name: str) -> Sample:
    with open_recording(path) as recording, errors_about(f"--voice {name}"):
        return checked_sample(recording)


def _digest(name: str, sample: Sample) -> bytes:
    return digest_of((name, sample.clip.tobytes(), sample.sample_rate))


def digest_of(entry: tuple) -> bytes:
    """Finished results are known by this, so it must never change."""
    return hashlib.sha256(repr(entry).encode()).digest()


def turns_for(
    recording: str, listed: Mapping[str, list[Turn]], path: Path, is_only: bool
) -> list[Turn]:
    """Those that are listed under its name, which a tool may have written as a file's or a path.

    The turns of one recording are those of the only input, whatever either is called.
    """
    if is_only and len(listed) == 1:
        return next(iter(listed.values()))
    spellings = (
        lambda label: label,
        folded,
        lambda label: folded(PureWindowsPath(label).name),
        lambda label: folded(PureWindowsPath(label).stem),
    )
    for spelled in spellings:
        wanted = recording_label(recording if spelled is spellings[0] else folded(recording))
        if len(found := [one for one in listed if recording_label(spelled(one)) == wanted]) == 1:
            return listed[found[0]]
    if UNNAMED in listed:
        raise FileError(path, "Audacity's labels are of one recording: give that one alone.")
    others = ", ".join([*list(listed)[:MOST_LISTED], *["..."] * (len(listed) > MOST_LISTED)])
    raise FileError(
        path,
        f"it has no turns of {recording_label(recording)}, only of {others}. The second field of "
        "a line must be the recording's name.",
    )


class FindTalkers(NamedTuple):
    options: dict[str, Any]  # of `jaxbss.find_talkers`
    weights: tuple[Path, str] | None  # their file, and its SHA-256
    voices: Sequence[VoiceFile]
    turns: Sequence[Turn] | None

    @property
    def request(self) -> dict[str, Any]:
        """A manifest holds no lists of options. So a range is as it is typed, and data a digest."""
        options = {
            name: "{}-{}".format(*value) if isinstance(value, tuple) else value
            for name, value in self.options.items()
        }
        if self.weights:
            options["weights"] = self.weights[1]
        if self.voices:
            options["voices"] = _joined(file.digest for file in self.voices)
        if self.turns is not None:
            options["segments"] = _joined(digest_of(turn[:3]) for turn in self.turns)
        return {"command": "talkers", "options": options}

    @property
    def takes_mono(self) -> bool:
        return True

    def names(self, suffix: str) -> list[str]:
        people = dict.fromkeys(
            one.name for given in (self.turns or (), self.voices) for one in given
        )
        return [*(stem + suffix for stem in ("talker_1", *_stems(list(people)))), RTTM]

    def survey(self, shape: Shape) -> list[str]:
        (options := TalkerOptions(**self.options)).check(*shape)
        if self.turns is not None:
            diarization_of(self.turns, shape.n_samples / shape.sample_rate, options.bounds)
        return []

    def scan_length(self, shape: Shape) -> None:
        return None

    def run(self, work: Work) -> Summary:
        _share_one_heap()
        from jaxbss.talkers.finding import pipeline

        outputs, options = work.outputs, TalkerOptions(**self.options)
        order, found, microphones, notes = pipeline(
            work.recording,
            options,
            self.weights[0] if self.weights else None,
            ((file.name, _voice_in(file)) for file in self.voices),
            self.turns,
            _InFiles(outputs),
            work.scan,
            work.progress or (lambda done: None),
        )
        outputs.rename([*order, count := len(order)], _stems(found.names))
        write_rttm(outputs.path(RTTM), outputs.recording_name, found)
        if len(set(microphones[:-1])) > 1:
            heard_at = Message("the talkers are heard at channels ", Channels(microphones[:-1]))
            notes += (Note("heard-at", heard_at),)
        is_counted = self.turns is None and not isinstance(options.n_talkers, int)
        how = " (counted)" * is_counted + ", dry" * options.dry
        choice = f"{count or 'no'} talker{'s' * (count != 1)}{how}"
        return Summary(choice, microphones, notes, None, found)


class _InFiles(NamedTuple):
    """A `TrackStore`. The files get their own names once the talkers are known."""

    outputs: Outputs

    def writing(self, n_talkers: int) -> AbstractContextManager[Any]:
        return self.outputs.audio(_stems(list(map(numbered, range(n_talkers)))))

    def reading(self) -> AbstractContextManager[AudioReader]:
        return open_recording(*self.outputs.audio_files)


def _stems(names: Sequence[str]) -> list[str]:
    """Of all the audio files. The background's is the last."""
    return [*file_stems(names, [BACKGROUND, Path(MIXTURE).stem]), BACKGROUND]


def _joined(digests: Iterable[bytes]) -> str:
    """The same in any order."""
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


@lru_cache(MAX_VOICES)
def _voice_in(file: VoiceFile) -> "Voice":
    """Once for all recordings, and so before the first result can replace a track that it is."""
    from jaxbss.talkers.naming import voice_of

    return voice_of(file.read())


def _share_one_heap() -> None:
    """glibc keeps a heap for each thread, and what those hoard nearly doubles the peak memory."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
