"""The files of one recording, and how they are put together."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxbss.io.audio import Recording, open_recording
from jaxbss.io.combining import Placed
from jaxbss.notes import Note

if TYPE_CHECKING:
    from jaxbss.signal.clocks.joining import Joined

DAY = 86_400  # seconds: a time reference counts from midnight


class Input(NamedTuple):
    files: tuple[Path, ...]
    channels: tuple[int, ...] | None = None  # counted through all the files
    sync: bool = False
    may_be_call: bool = False  # one file a person: they may share no sound, and end at any time

    @property
    def name(self) -> str:
        first, *others = self.files
        return f"{first} (and {len(others)} more)" if others else str(first)

    def open(self) -> AbstractContextManager[Recording]:
        return open_recording(
            *self.files, channels=self.channels, sync=self.sync, any_lengths=self.may_be_call
        )

    def lined_up(self, opened: Recording) -> Recording:
        """What `open` gave, on one clock."""
        if not self.sync:
            return opened
        from jaxbss.signal.clocks.estimation import NoMatch, PartialMatch
        from jaxbss.signal.clocks.joining import Joined

        names = [str(path) for path in opened.paths]
        try:
            joined = Joined(opened.devices, names, or_together=self.may_be_call)
        except (NoMatch, PartialMatch) as error:
            cure = "add --no-sync" if self.may_be_call else "leave out --sync"
            raise ValueError(
                f"{str(error).rstrip('.')}. If they started together, {cure}."
            ) from None
        has_match = len(joined.unmatched) < len(names) - 1
        recording = Synchronised(opened, joined) if has_match else opened.started_together()
        if joined.unmatched:
            message = (
                f"no sound of {names[0]} was found in {', '.join(joined.unmatched)}, so they are "
                "taken to start together, as the files of a call do. --no-sync skips the search."
            )
            recording.notes += (Note("started-together", message),)
        return recording


class Synchronised(Recording):
    """A recording's devices on the first one's clock, which makes them one device."""

    def __init__(self, apart: Recording, joined: "Joined") -> None:
        Placed.__init__(self, [joined], [0], [0])
        self.devices, self.paths = (joined,), apart.paths[:1]
        self.lossy, self.lead = apart.lossy, joined.lead
        self.time_reference = apart.first_time_reference
        if self.time_reference is not None:
            earlier = self.time_reference - joined.lead
            self.time_reference = earlier if earlier >= 0 else earlier % (DAY * self.sample_rate)
        self.notes = apart.file_notes + joined.notes
