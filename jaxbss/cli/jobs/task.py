"""What a command does with one recording. All else about a job is common to the commands."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from jaxbss.io.formats import FORMATS
from jaxbss.notes import Note

if TYPE_CHECKING:
    from jaxbss.io.audio import Recording
    from jaxbss.io.turns import Diarization
    from jaxbss.kernels.arrays import Progress
    from jaxbss.signal.faults.scan import Scan


class Shape(NamedTuple):
    n_channels: int
    n_samples: int
    sample_rate: int

    @classmethod
    def of(cls, recording: "Recording") -> "Shape":
        return cls(recording.n_channels, recording.n_samples, recording.sample_rate)


class Outputs:
    """The files of one result, in its draft. Audio has the recording's rate, length and start."""

    def __init__(self, draft: Path, recording: "Recording", audio_format: str, name: str) -> None:
        self._draft, self._recording, self._format = draft, recording, audio_format
        self.recording_name = name
        self.names: list[str] = []
        self.audio_files: list[Path] = []
        self.notes: list[Note] = []

    def path(self, name: str) -> Path:
        """Where to write a file that belongs to the result."""
        self.names.append(name)
        return self._draft / name

    def rename(self, order: Sequence[int], stems: Sequence[str]) -> None:
        """Put the audio files in this order, and under these names."""
        old = self.audio_files
        moved = [path.rename(self._draft / f"{place}.old") for place, path in enumerate(old)]
        self.names = [name for name in self.names if self._draft / name not in old]
        self.audio_files = [
            moved[place].rename(self.path(stem + old[place].suffix))
            for place, stem in zip(order, stems, strict=True)
        ]

    @contextmanager
    def audio(self, stems: Sequence[str]) -> Iterator[Callable[[Any], None]]:
        """Give a function that takes the next block of every file, as (files, samples)."""
        import numpy as np

        from jaxbss.io.writer import source_writer

        def append(block: np.ndarray) -> None:
            if not np.isfinite(block).all():
                raise FloatingPointError("the separation gave values that are not finite")
            writer.append(block)

        paths = [self.path(stem + FORMATS[self._format].suffix) for stem in stems]
        like = self._recording
        with source_writer(
            paths, like.n_samples, like.sample_rate, self._format, like.time_reference
        ) as writer:
            yield append
        self.audio_files += paths
        self.notes += writer.notes


class Work(NamedTuple):
    """A recording that passed its scan, and where its result goes."""

    recording: "Recording"
    scan: "Scan"
    outputs: Outputs
    progress: "Progress | None"
    for_report: bool


class Summary(NamedTuple):
    """How a recording was separated. Channels count those that the task was given."""

    choice: str
    microphones: Sequence[int]  # the channel at which each audio file is heard
    notes: Sequence[Note] = ()
    losses: Sequence[float] | None = ()  # None where nothing has an objective
    diarization: "Diarization | None" = None  # its talkers are the first audio files


class Task(Protocol):
    """It is sent to workers, so it must be picklable."""

    @property
    def request(self) -> dict[str, Any]:
        """The manifest's `command`, `options` and `settings`."""

    @property
    def takes_mono(self) -> bool:
        """Whether it can do with one microphone."""

    def names(self, suffix: str) -> list[str]:
        """A name of each kind of file that it writes; "source_1.wav" stands for any number."""

    def survey(self, shape: Shape) -> list[str]:
        """What to tell the user before the wait, or a `ValueError`. Imports no JAX."""

    def scan_length(self, shape: Shape) -> int | None:
        """The blocks in which the scan must measure levels, if that matters. Imports no JAX."""

    def run(self, work: Work) -> Summary: ...
