"""Reading a recording, whole or in blocks, from one file or from a file per microphone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import groupby
from os import PathLike
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxbss.files.decoder import VALUES_PER_READ, Decoder
from jaxbss.files.errors import FileError
from jaxbss.planning.notes import Note

# Files of one recording may differ in length by the larger of these.
MAX_MISMATCH_SECONDS = 1.0
MAX_MISMATCH_FRACTION = 0.1


class Recording:
    """The channels of one or more open files. Shorter files end in silence."""

    def __init__(self, decoders: Sequence[Decoder], channels: Sequence[int] | None) -> None:
        longest = max(decoders, key=lambda decoder: decoder.n_samples)
        for decoder in decoders:
            _require_same_recording(decoder, longest)
        self._decoders = decoders
        owners = [index for index, file in enumerate(decoders) for _ in range(file.n_channels)]
        self._n_all = len(owners)
        self._channels = list(range(len(owners)) if channels is None else channels)
        if wrong := [channel for channel in self._channels if not 0 <= channel < len(owners)]:
            raise FileError(
                decoders[0].path,
                f"there is no channel {wrong[0]}: the recording has channels 0 to "
                f"{len(owners) - 1}. Correct --channels.",
            )
        self.n_channels = len(self._channels)
        self.devices = tuple(
            len(list(run)) for _, run in groupby(owners[c] for c in self._channels)
        )
        self.lossy = False
        self.time_reference: int | None = None
        self.notes: tuple[Note, ...] = ()
        self.n_samples = longest.n_samples
        self.sample_rate = longest.sample_rate
        if padding := self.n_samples - min(decoder.n_samples for decoder in decoders):
            message = f"the files differ in length by {padding} samples; silence fills in."
            self.notes = (Note("padded", message),)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        """The float32 samples from `start` up to `stop`, in a new array.

        Any order gives the same samples. In a lossy file, a start before that of the previous
        read costs a decoding from the beginning.
        """
        parts = [decoder.read(start, stop) for decoder in self._decoders]
        samples = np.zeros((self._n_all, max(part.shape[1] for part in parts)), np.float32)
        for row, channel in zip(samples, (c for part in parts for c in part), strict=True):
            row[: len(channel)] = channel
        return samples[self._channels]

    def blocks(self) -> Iterator[Float[np.ndarray, "channels samples"]]:
        """The whole recording, in consecutive blocks of a few megabytes."""
        step = VALUES_PER_READ // self.n_channels
        for start in range(0, self.n_samples, step):
            yield self.read(start, start + step)


@contextmanager
def open_recording(
    *paths: str | PathLike[str], channels: Sequence[int] | None = None
) -> Iterator[Recording]:
    """Open files as the channels of one recording, in the order given.

    Raises `FileError`, here or on a later read, for a file that cannot be read rightly.
    """
    with ExitStack() as stack:
        yield Recording(
            [stack.enter_context(closing(_decoder(Path(path)))) for path in paths], channels
        )


def read_audio(*paths: str | PathLike[str]) -> tuple[Float[np.ndarray, "channels samples"], int]:
    """Read a whole recording as float32, with its sample rate."""
    with open_recording(*paths) as recording:
        # Block by block, so that a header that lies cannot cause a large allocation.
        blocks = [recording.read(0, 0), *recording.blocks()]
        return np.concatenate(blocks, axis=1), recording.sample_rate


def _decoder(path: Path) -> Decoder:
    try:
        return Decoder(path)
    except OSError as error:
        raise FileError.unreadable(path, error) from None


def _require_same_recording(decoder: Decoder, longest: Decoder) -> None:
    rate = longest.sample_rate
    if decoder.sample_rate != rate:
        raise FileError(
            decoder.path,
            f"its sample rate is {decoder.sample_rate} Hz, and that of {longest.path} is "
            f"{rate} Hz. The channels of one recording need one rate: resample one of them.",
        )
    allowed = max(MAX_MISMATCH_SECONDS * rate, MAX_MISMATCH_FRACTION * longest.n_samples)
    if longest.n_samples - decoder.n_samples > allowed:
        raise FileError(
            decoder.path,
            f"it lasts {decoder.n_samples / rate:.1f} s, and {longest.path} lasts "
            f"{longest.n_samples / rate:.1f} s. Trim the files to the same stretch of time.",
        )
