"""One audio file as a reader: each of its parts goes to the decoder that suits it."""

import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jaxbss.io.combining import end_to_end
from jaxbss.io.content import BYTES_PER_SEARCH, Content, Part
from jaxbss.io.formats import Fault, FileError
from jaxbss.io.parts import parts_of
from jaxbss.io.samples import Decoded, Samples, Spool, require_plausible, scratch_folder
from jaxbss.notes import Note
from jaxbss.signal.readers import AudioReader


class AudioFile(NamedTuple):
    path: Path
    reader: AudioReader
    lossy: bool
    time_reference: int | None
    notes: tuple[Note, ...]


@contextmanager
def open_file(path: Path) -> Iterator[AudioFile]:
    """Raises `FileError` for a file that cannot be read rightly."""
    with ExitStack() as stack:
        try:
            _require_regular_file(path)
            file = _Opener(path, stack).read()
        except Fault as fault:
            raise FileError(path, str(fault)) from None
        except OSError as error:
            raise FileError.unreadable(path, error) from None
        yield file


class _Opener:
    """What it opens stays open until `stack` closes."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._file = stack.enter_context(path.open("rb"))
        self._content = Content(self._file)
        self._spool_of = cache(lambda track: stack.enter_context(closing(Spool(path))))

    def read(self) -> AudioFile:
        parts, notes = parts_of(self._content)
        decoded = [self._decode(part) for part in parts]
        reader, differences = end_to_end([each.reader for each in decoded])
        for part, each in zip(parts, decoded, strict=True):
            notes += part.notes + each.notes
        notes += differences
        times = (parts[0].time_reference, decoded[0].time_reference)
        time = next((time for time in times if time is not None), None)
        return AudioFile(self._path, reader, any(d.lossy for d in decoded), time, tuple(notes))

    def _decode(self, part: Part) -> Decoded:
        if part.samples:
            encoding, start, stop = part.samples
            require_plausible(encoding.n_channels, encoding.sample_rate)
            n_samples = (stop - start) // encoding.frame_bytes
            return Decoded(Samples(self._path, self._file, encoding, start, n_samples), False)
        if (part.start, part.stop, part.repair) == (0, self._content.size, None):
            return self._through_library(self._path, part.container)
        with tempfile.TemporaryDirectory(dir=scratch_folder()) as folder:
            self._copy(part, Path(folder, "part"))
            return self._through_library(Path(folder, "part"), part.container)

    def _through_library(self, path: Path, container: str) -> Decoded:
        # libsndfile takes what it does not know for an MP3 if the name says so.
        if container != "ffmpeg" and (container, path.suffix.lower()) != ("other", ".mp3"):
            from jaxbss.io import sndfile

            if (sound := sndfile.open_sound(path)) is not None:
                if container == "flac" and path == self._path:
                    return Decoded(sndfile.Flac(path, self._stack.enter_context(sound)), False)
                with sound:
                    if runs := sndfile.decode(sound, self._spool_of(0)):
                        return Decoded(runs[0], sound.lossy)
        from jaxbss.io import ffmpeg

        return ffmpeg.decode(path, self._spool_of)

    def _copy(self, part: Part, path: Path) -> None:
        with path.open("wb") as copy:
            for start in range(part.start, part.stop, BYTES_PER_SEARCH):
                copy.write(self._content.at(start, min(BYTES_PER_SEARCH, part.stop - start)))
            if part.repair:
                copy.seek(part.repair[0] - part.start)
                copy.write(part.repair[1])


def _require_regular_file(path: Path) -> None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise Fault("no such file or folder. Check the name.") from None
    if not stat.S_ISREG(status.st_mode):
        raise Fault("this is a folder, pipe or device. Give an audio file.")
    if status.st_size == 0:
        raise Fault("the file is empty. Copy or record it again.")
