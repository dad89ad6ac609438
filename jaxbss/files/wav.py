"""Writing sources to WAV files, block by block."""

import errno
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import soundfile
from jaxtyping import Float

BYTES_PER_SAMPLE = 4
# A WAV file states its size in 32 bits, header included.
MAX_WAV_BYTES = 2**32 - 1024


@contextmanager
def wav_writer(
    paths: Sequence[Path], n_samples: int, sample_rate: int
) -> Iterator[Callable[[Float[np.ndarray, "sources samples"]], None]]:
    """Give a function that appends one row to each file, until they hold `n_samples`.

    The samples are 32-bit floats, which cannot clip. Raises `OSError` if they do not all arrive.
    """
    n_bytes = BYTES_PER_SAMPLE * n_samples
    _require_room(paths[0].parent, n_bytes * len(paths))
    container = "WAV" if n_bytes <= MAX_WAV_BYTES else "RF64"
    # Not even a killed run leaves half a file under the name of a whole one.
    unfinished = [path.with_suffix(".part") for path in paths]
    with ExitStack() as stack:

        def create(path: Path) -> soundfile.SoundFile:
            with _as_os_error():
                file = soundfile.SoundFile(
                    stack.enter_context(path.open("wb")).fileno(),
                    mode="w",
                    samplerate=sample_rate,
                    channels=1,
                    subtype="FLOAT",
                    format=container,
                    closefd=False,
                )
            return stack.enter_context(file)

        files = [create(path) for path in unfinished]

        def append(sources: Float[np.ndarray, "sources samples"]) -> None:
            for file, source in zip(files, sources, strict=True):
                with _as_os_error():
                    file.write(source)

        yield append
    for part, path in zip(unfinished, paths, strict=True):
        part.rename(path)


def _require_room(folder: Path, n_bytes: int) -> None:
    disk = shutil.disk_usage(folder)
    # Some network file systems report no size at all.
    if disk.total and disk.free < n_bytes:
        sizes = f"{n_bytes / 1e6:,.1f} MB needed, {disk.free / 1e6:,.1f} MB free"
        raise OSError(errno.ENOSPC, f"the disk is full: {sizes}")


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (soundfile.LibsndfileError, AssertionError):  # soundfile asserts on a short write
        raise OSError(errno.ENOSPC, "the disk is full, or refuses so large a file") from None
