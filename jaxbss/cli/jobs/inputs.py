"""The files of one recording, and how they are put together."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from jaxbss.cli.jobs.task import Shape
from jaxbss.files.audio import Recording, open_recording
from jaxbss.files.combining import Placed


class Input(NamedTuple):
    files: tuple[Path, ...]
    channels: tuple[int, ...] | None = None  # counted through all the files
    sync: bool = False

    @property
    def name(self) -> str:
        first, *others = self.files
        return f"{first} (and {len(others)} more)" if others else str(first)

    def open(self) -> AbstractContextManager[Recording]:
        return open_recording(*self.files, channels=self.channels, sync=self.sync)


def shape_of(recording: Recording, sync: bool) -> Shape:
    """The size of what will be separated, without the work of synchronising."""
    clock = recording.devices[0] if sync else recording
    return Shape(recording.n_channels, clock.n_samples, clock.sample_rate)


class Synchronised(Recording):
    """A recording's devices on the first one's clock, which makes them one device."""

    def __init__(self, apart: Recording) -> None:
        from jaxbss.dsp.clocks.joining import Joined

        joined = Joined(apart.devices, [str(path) for path in apart.paths])
        Placed.__init__(self, [joined], [0], [0])
        self.devices, self.paths = (joined,), apart.paths[:1]
        self.lossy, self.time_reference = apart.lossy, apart.time_reference
        self.notes = apart.notes + joined.notes
