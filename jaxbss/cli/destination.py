"""Where `jaxbss live` puts its sound: standard output, or a file."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from jaxbss.io.formats import READABLE_SUFFIXES, FileError

WAV_SUFFIXES = (".wav", ".wave", ".rf64")


class Destination(NamedTuple):
    path: Path | None  # None for standard output
    overwrite: bool

    @property
    def is_named_wav(self) -> bool:
        return self.path is not None and self.path.suffix.lower() in WAV_SUFFIXES

    def check(self, audio_format: str, origin: str | None) -> None:
        """Refuse before any sound is taken, since a stream cannot be had again."""
        if self.path is None:
            if sys.stdout.isatty():
                raise ValueError("the sources need a place to go: add -o sources.wav, or a pipe.")
            return
        is_misnamed = self.path.suffix.lower() in READABLE_SUFFIXES and not (
            self.is_named_wav and audio_format.startswith("wav")
        )
        if is_misnamed:
            raise FileError(
                self.path,
                f"its name does not suit the format {audio_format}. Name a WAV file .wav and raw "
                "samples .raw; for another format, pipe the sources into ffmpeg.",
            )
        if os.path.isfile(self.path):
            if self._is_input(origin):
                raise FileError(self.path, "this is the input. Choose another name with -o.")
            if not self.overwrite:
                raise FileError(self.path, "exists. Replace it with --overwrite, or change -o.")
        place = self.path if os.path.exists(self.path) else self.path.parent
        if os.path.isdir(self.path) or not os.path.isdir(self.path.parent):
            raise FileError(self.path, "is a folder, or lies in none. Give -o a file's name.")
        if not os.access(place, os.W_OK):
            raise FileError(self.path, "cannot be written. Choose another place with -o.")

    @contextmanager
    def opened(self) -> Iterator[int]:
        """A descriptor of its own, since Ctrl-C shuts standard output before it tidies up."""
        if self.path is None:
            descriptor = os.dup(sys.stdout.fileno())
        else:
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | getattr(os, "O_BINARY", 0)
            descriptor = os.open(self.path, flags, 0o666)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def _is_input(self, origin: str | None) -> bool:
        with suppress(OSError):
            given = os.fstat(sys.stdin.fileno()) if origin in (None, "-") else os.stat(str(origin))
            return os.path.samestat(given, os.stat(str(self.path)))
        return False
