"""Exact samples from any part of one audio file."""

import os
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from jaxbss.files.combining import VALUES_PER_READ
from jaxbss.files.errors import CONVERT, RECOVER, FileError
from jaxbss.files.headers import header_fault, mp3_stated_bytes
from jaxbss.planning.notes import Note
from jaxbss.planning.sources import Source

# In other encodings a sample depends on those before it, and a seek can garble it.
SEEKABLE_ENCODINGS = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")
UNKNOWN_LENGTH = 2**63 - 1
# Tags may follow the audio, but they are a small part of the file.
MAX_TRAILER = 0.1

# libsndfile's error codes.
UNRECOGNISED_FORMAT = 1
UNIMPLEMENTED_FORMAT = 18


class _Stream(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which resets a lossy decoder.
        return False


class Decoder:
    """One open audio file. Raises `FileError` for a file that cannot be read rightly."""

    # The last read, so that overlapping reads of a lossy file need no rewind.
    _recent: Float[np.ndarray, "samples channels"]

    def __init__(self, path: Path) -> None:
        self.path = path
        self._n_bytes = _size_of_regular_file(path)
        with path.open("rb") as file:
            if fault := header_fault(file, self._n_bytes):
                raise FileError(path, fault)
            states_its_size = mp3_stated_bytes(file) is not None
        self._open()
        self.n_channels: int = self._stream.channels
        self.sample_rate: int = self._stream.samplerate
        self.n_samples: int = self._stream.frames
        self.lossy = not self._stream.subtype.startswith(("PCM", "FLOAT", "DOUBLE", "ALAC"))
        is_guess = self._stream.format == "MP3" and not states_its_size
        if self.n_samples == UNKNOWN_LENGTH or is_guess:
            self._skip_to(UNKNOWN_LENGTH)
            self.n_samples = self._position
            self._rewind()
        elif self._stream.format == "FLAC" and self.n_samples:
            # Only its last sample shows that it is as long as it says.
            self.read(self.n_samples - 1, self.n_samples)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        """The float32 samples from `start` up to `stop`, or up to the end of the file."""
        start, stop = min(start, self.n_samples), min(stop, self.n_samples)
        if start < stop and not self._position - len(self._recent) <= start <= self._position:
            self._move_to(start)
        samples = self._recent[len(self._recent) - (self._position - start) :]
        if start < stop > self._position:
            samples = self._recent = np.concatenate([samples, self._decode(stop - self._position)])
            self._require_intact(stop)
        return samples[: stop - start].T

    def close(self) -> None:
        self._stream.close()

    def _open(self) -> None:
        # By descriptor, so that the content decides the format and any name will do.
        self._descriptor = os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        try:
            self._stream = _Stream(self._descriptor)
        except soundfile.LibsndfileError as error:
            raise FileError(self.path, _why_unreadable(error)) from None
        self._position = 0
        self._recent = np.empty((0, self._stream.channels), np.float32)

    def _rewind(self) -> None:
        self.close()
        self._open()

    def _move_to(self, start: int) -> None:
        self._recent = self._recent[:0]
        if self._stream.subtype.startswith(SEEKABLE_ENCODINGS):
            try:
                self._position = self._stream.seek(start)
                return
            except soundfile.LibsndfileError:
                self._rewind()
        if start < self._position:
            self._rewind()
        self._skip_to(start)
        self._require_intact(start)

    def _skip_to(self, target: int) -> None:
        step = VALUES_PER_READ // self.n_channels
        while self._position < target and len(self._decode(min(step, target - self._position))):
            pass

    def _decode(self, n_samples: int) -> Float[np.ndarray, "samples channels"]:
        try:
            samples = self._stream.read(n_samples, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            self.close()
            problem = f"the file is cut short or damaged ({error.error_string}) {RECOVER}"
            raise FileError(self.path, problem) from None
        self._position += len(samples)
        return samples

    def _require_intact(self, expected_position: int) -> None:
        if self._position < expected_position:
            raise FileError(
                self.path,
                f"the file is cut short: its header promises {self.n_samples:,} samples, "
                f"and it holds {self._position:,}. {RECOVER}",
            )
        # Of several such files joined end to end, libsndfile reads only the first.
        if self._stream.format in ("MP3", "OGG") and self._position == self.n_samples:
            unread = self._n_bytes - os.lseek(self._descriptor, 0, os.SEEK_CUR)
            if unread > max(MAX_TRAILER * self._n_bytes, 4096):
                raise FileError(self.path, f"it holds more audio than its header says. {CONVERT}")


def _size_of_regular_file(path: Path) -> int:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise FileError(path, "no such file or folder. Check the name.") from None
    if not stat.S_ISREG(status.st_mode):
        raise FileError(path, "this is a folder, pipe or device. Give an audio file.")
    if status.st_size == 0:
        raise FileError(path, "the file is empty. Copy or record it again.")
    return status.st_size


def _why_unreadable(error: soundfile.LibsndfileError) -> str:
    if error.code == UNRECOGNISED_FORMAT:
        return (
            "not a format that can be read (WAV, FLAC, AIFF, CAF, Ogg, Opus and MP3 can; "
            f"M4A, AAC, WMA and video cannot). {CONVERT}"
        )
    if error.code == UNIMPLEMENTED_FORMAT:
        return f"its sample format (bit depth or codec) is not supported. {CONVERT}"
    return f"its header is damaged, cut short or unsupported ({error.error_string}) {RECOVER}"


class AudioFile(NamedTuple):
    path: Path
    source: Source
    lossy: bool
    time_reference: int | None = None
    notes: tuple[Note, ...] = ()


@contextmanager
def open_file(path: Path) -> Iterator[AudioFile]:
    try:
        decoder = Decoder(path)
    except OSError as error:
        raise FileError.unreadable(path, error) from None
    with closing(decoder):
        yield AudioFile(path, decoder, decoder.lossy)
