"""Reading a recording, whole or in blocks, from one file or from a file per microphone."""

import stat
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.formats import Fault, FileError, reading
from jaxbss.io.parts import Content, FilePart, parts_of
from jaxbss.io.readers import (
    Decoded,
    Placed,
    Samples,
    Spool,
    at_one_rate,
    end_to_end,
    first_rows,
    require_plausible,
    scratch_folder,
)
from jaxbss.notes import Note
from jaxbss.signal.readers import VALUES_PER_READ, AudioReader, Selected

# Files that started together may differ in length by the larger of these.
MAX_MISMATCH_SECONDS = 1.0
MAX_MISMATCH_FRACTION = 0.1
DEMO_AUDIO = Path(__file__).with_name("demo_audio")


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
        files: Sequence[tuple[Path, Decoded]],
        channels: Sequence[int] | None,
        sync: bool,
        any_lengths: bool,
    ) -> None:
        self._files, self._channels = files, channels
        self.paths, used, devices = zip(*_choose(files, channels), strict=True)
        self.devices: tuple[AudioReader, ...] = devices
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
            note._replace(message=f"{path}: " * (len(files) > 1) + note.message)
            for path, file in zip(self.paths, used, strict=True)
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
        files = [(path, _open_file(path, stack)) for path in map(Path, paths)]
        yield Recording(files, channels, sync, any_lengths)


def read_audio(*paths: str | PathLike[str]) -> tuple[Float[np.ndarray, "channels samples"], int]:
    """Read a whole recording as float32, with its sample rate."""
    with open_recording(*paths) as recording:
        return recording.read(0, recording.n_samples), recording.sample_rate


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


def _choose(
    files: Sequence[tuple[Path, Decoded]], channels: Sequence[int] | None
) -> Iterator[tuple[Path, Decoded, AudioReader]]:
    """Each run of chosen channels that lies in one file: that file, and a reader of the run."""
    owners = [(i, row) for i, (_, one) in enumerate(files) for row in range(one.reader.n_channels)]
    if wrong := [channel for channel in channels or () if not 0 <= channel < len(owners)]:
        raise FileError(
            files[0][0],
            f"there is no channel {wrong[0]}: the recording has channels 0 to "
            f"{len(owners) - 1}. Correct --channels.",
        )
    runs = groupby([owners[c] for c in channels] if channels else owners, lambda owner: owner[0])
    for index, run in runs:
        path, file = files[index]
        yield path, file, Selected(file.reader, [row for _, row in run])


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


def _open_file(path: Path, stack: ExitStack) -> Decoded:
    """Each part goes to the decoder that suits it. All stays open until `stack` closes."""
    spool_of = cache(lambda track: stack.enter_context(closing(Spool(path))))

    def decode(part: FilePart) -> Decoded:
        if part.samples:
            encoding, start, stop = part.samples
            require_plausible(encoding.n_channels, encoding.sample_rate)
            n_samples = (stop - start) // encoding.frame_bytes
            return Decoded(Samples(path, file, encoding, start, n_samples))
        if (part.start, part.stop, part.repair) == (0, content.size, None):
            return through_library(path, part.container)
        with tempfile.TemporaryDirectory(dir=scratch_folder()) as folder:
            content.copy(part, Path(folder, "part"))
            return through_library(Path(folder, "part"), part.container)

    def through_library(source: Path, container: str) -> Decoded:
        # libsndfile takes what it does not know for an MP3 if the name says so.
        if container != "ffmpeg" and (container, source.suffix.lower()) != ("other", ".mp3"):
            from jaxbss.io import sndfile

            if (sound := sndfile.open_sound(source)) is not None:
                if container == "flac" and source == path:
                    return Decoded(sndfile.Flac(path, stack.enter_context(sound)))
                with sound:
                    if decoded := sndfile.decode(sound, spool_of(0)):
                        return decoded
        from jaxbss.io import ffmpeg

        return ffmpeg.decode(source, spool_of)

    with reading(path):
        _require_regular_file(path)
        content = Content(file := stack.enter_context(path.open("rb")))
        parts, notes = parts_of(content)
        decoded = [(part, decode(part)) for part in parts]
        whole = end_to_end([one._replace(notes=part.notes + one.notes) for part, one in decoded])
    time = whole.time_reference if parts[0].time_reference is None else parts[0].time_reference
    return whole._replace(time_reference=time, notes=(*notes, *whole.notes))


def _require_regular_file(path: Path) -> None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise Fault("no such file or folder. Check the name.") from None
    if not stat.S_ISREG(status.st_mode):
        raise Fault("this is a folder, pipe or device. Give an audio file.")
    if status.st_size == 0:
        raise Fault("the file is empty. Copy or record it again.")
