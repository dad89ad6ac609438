"""The files of one result, while they are written."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxbss.io.audio import Recording
from jaxbss.io.formats import FORMATS
from jaxbss.io.writer import source_writer
from jaxbss.notes import Note


class Outputs:
    """Audio has the recording's rate, length and time reference."""

    def __init__(
        self, draft: Path, recording: Recording, audio_format: str, recording_name: str
    ) -> None:
        self._draft, self._recording, self._format = draft, recording, audio_format
        self.recording_name = recording_name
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
    def audio(
        self, stems: Sequence[str]
    ) -> Iterator[Callable[[Float[np.ndarray, "files samples"]], None]]:
        """Give a function that takes the next block of every file."""

        def append(block: Float[np.ndarray, "files samples"]) -> None:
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
