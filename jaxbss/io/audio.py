"""Reading a recording, whole or in blocks, from one file or from a file per microphone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.combining import Placed, at_one_rate, first_rows
from jaxbss.io.decoder import AudioFile, open_file
from jaxbss.io.formats import FileError
from jaxbss.notes import Note
from jaxbss.signal.readers import VALUES_PER_READ, AudioReader, Selected

# Files that started together may differ in length by the larger of these.
MAX_MISMATCH_SECONDS = 1.0
MAX_MISMATCH_FRACTION = 0.1


class Recording(Placed):
    """The channels of one or more open files. Reads are exact and cheap in any order.

    Attributes:
        devices: the chosen channels of each file, at the file's own rate and length.
        paths: the file of each device.
        lossy: whether any of them went through a lossy codec.
        time_reference: the first device's start, in samples since midnight.
        first_time_reference: the same, at that device's own rate.
        notes: what was repaired, filled in or left out. `file_notes` are those of single files.
    """

    lead = 0  # the samples before the first device's start

    def __init__(
        self,
        files: Sequence[AudioFile],
        channels: Sequence[int] | None,
        sync: bool,
        any_lengths: bool,
    ) -> None:
        self._files, self._channels = files, channels
        chosen = _choose(files, channels)
        used = [file for file, _ in chosen]
        self.devices: tuple[AudioReader, ...] = tuple(
            Selected(f.reader, rows) for f, rows in chosen
        )
        self.paths = tuple(file.path for file in used)
        readers, notes = at_one_rate(self.devices, "files")
        super().__init__(readers, first_rows(readers), [0] * len(readers))
        self.lossy = any(file.lossy for file in used)
        self.time_reference = self.first_time_reference = used[0].time_reference
        if self.time_reference is not None:
            scaled = self.time_reference * self.sample_rate // used[0].reader.sample_rate
            self.time_reference = scaled % 2**64
        if not sync:
            notes += _compare_lengths(self.paths, readers, any_lengths)
        own = [
            note._replace(message=f"{file.path}: " * (len(files) > 1) + note.message)
            for file in used
            for note in file.notes
        ]
        self.file_notes = tuple(dict.fromkeys(own))
        self.notes = self.file_notes if sync else (*self.file_notes, *notes)

    def started_together(self) -> "Recording":
        """The same files side by side, for when they cannot be synchronised."""
        return Recording(self._files, self._channels, sync=False, any_lengths=True)

    def blocks(self) -> Iterator[Float[np.ndarray, "channels samples"]]:
        """The whole recording, in consecutive blocks of a few megabytes."""
        step = VALUES_PER_READ // self.n_channels
        for start in range(0, self.n_samples, step):
            yield self.read(start, start + step)


@contextmanager
def open_recording(
    *paths: str | PathLike[str],
    channels: Sequence[int] | None = None,
    sync: bool = False,
    any_lengths: bool = False,
) -> Iterator[Recording]:
    """Open files as the channels of one recording, in the order given.

    `channels` counts through all the files. With `sync`, the caller will line up the `devices`
    itself, so their lengths and rates may differ without a word. With `any_lengths`, files are
    taken to start together however much their lengths differ.
    Raises `FileError`, here or on a later read, for a file that cannot be read rightly.
    """
    with ExitStack() as stack:
        files = [stack.enter_context(open_file(Path(path))) for path in paths]
        yield Recording(files, channels, sync, any_lengths)


def read_audio(*paths: str | PathLike[str]) -> tuple[Float[np.ndarray, "channels samples"], int]:
    """Read a whole recording as float32, with its sample rate."""
    with open_recording(*paths) as recording:
        return recording.read(0, recording.n_samples), recording.sample_rate


def _choose(
    files: Sequence[AudioFile], channels: Sequence[int] | None
) -> list[tuple[AudioFile, list[int]]]:
    """Each run of chosen channels that lies in one file, counted within that file."""
    owners = [(i, row) for i, file in enumerate(files) for row in range(file.reader.n_channels)]
    if wrong := [channel for channel in channels or () if not 0 <= channel < len(owners)]:
        raise FileError(
            files[0].path,
            f"there is no channel {wrong[0]}: the recording has channels 0 to "
            f"{len(owners) - 1}. Correct --channels.",
        )
    runs = groupby([owners[c] for c in channels] if channels else owners, lambda owner: owner[0])
    return [(files[index], [row for _, row in run]) for index, run in runs]


def _compare_lengths(
    paths: Sequence[Path], readers: Sequence[AudioReader], any_lengths: bool
) -> list[Note]:
    lengths, rate = [reader.n_samples for reader in readers], readers[0].sample_rate
    shortest, longest = min(lengths), max(lengths)
    allowed = max(MAX_MISMATCH_SECONDS * rate, MAX_MISMATCH_FRACTION * longest)
    if longest - shortest > allowed and not any_lengths:
        raise FileError(
            paths[lengths.index(shortest)],
            f"it lasts {shortest / rate:.1f} s, and {paths[lengths.index(longest)]} lasts "
            f"{longest / rate:.1f} s. If they are from separate devices, add --sync. "
            "For a call's files, use jaxbss talkers. "
            "Otherwise trim them to the same stretch of time.",
        )
    message = f"the files differ in length by {longest - shortest} samples; silence fills in."
    return [Note("padded", message)] * (shortest < longest)


# The recording that comes with the package.

DEMO_AUDIO = Path(__file__).with_name("demo_audio")


class DemoRecording(NamedTuple):
    """A mixture with its right answer. The images add up to the mixture."""

    mixture: Float[np.ndarray, "channels samples"]
    images: Float[np.ndarray, "sources channels samples"]
    dry: Float[np.ndarray, "sources samples"]
    sample_rate: int


def demo_recording() -> DemoRecording:
    """Load 8 s of two synthetic talkers at two microphones in a simulated room.

    Returns:
        A named tuple of float32 arrays and their rate: `mixture` (channels, samples);
        `images` (sources, channels, samples), each talker alone at each microphone;
        `dry` (sources, samples), the voices without the room; and `sample_rate` in Hz.

    Example:
        >>> import jaxbss
        >>> demo = jaxbss.demo_recording()
        >>> demo.mixture.shape, demo.images.shape, demo.sample_rate
        ((2, 128000), (2, 2, 128000), 16000)
    """
    dry, sample_rate = read_audio(DEMO_AUDIO / "dry.flac")
    images = np.stack([read_audio(DEMO_AUDIO / f"image_{n + 1}.flac")[0] for n in range(len(dry))])
    return DemoRecording(images.sum(axis=0), images, dry, sample_rate)
