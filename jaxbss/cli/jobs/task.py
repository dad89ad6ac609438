"""What a command does with one recording. All else about a job is common to the commands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from jaxbss.io.segments import Diarization
from jaxbss.notes import Note

if TYPE_CHECKING:
    from jaxbss.cli.jobs.outputs import Outputs
    from jaxbss.io.audio import Recording
    from jaxbss.kernels.arrays import Progress
    from jaxbss.signal.faults.scan import Scan


class Shape(NamedTuple):
    n_channels: int
    n_samples: int
    sample_rate: int

    @classmethod
    def of(cls, recording: "Recording") -> "Shape":
        return cls(recording.n_channels, recording.n_samples, recording.sample_rate)


class Work(NamedTuple):
    """A recording that passed its scan, and where its result goes."""

    recording: "Recording"
    scan: "Scan"
    outputs: "Outputs"
    progress: "Progress | None"
    for_report: bool


class Summary(NamedTuple):
    """How a recording was separated. Channels count those that the task was given."""

    choice: str
    microphones: Sequence[int]  # the channel at which each audio file is heard
    notes: Sequence[Note] = ()
    losses: Sequence[float] | None = ()  # None where nothing has an objective
    diarization: Diarization | None = None  # its talkers are the first audio files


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
