"""Where `jaxbss live` gets its sound: a pipe, a file or a sound card."""

import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxbss.cli.backlog import Backlog, drain
from jaxbss.cli.card import recording
from jaxbss.io.content import Encoding
from jaxbss.io.formats import RAW_FORMATS, Fault, FileError

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Float

CARD_CHANNELS = 2


class LiveInput(NamedTuple):
    n_channels: int
    sample_rate: int
    read: Callable[[int], "Float[np.ndarray, 'channels samples']"]  # fewer only at the end
    warnings: list[str]  # it may grow with each read
    backlog: Backlog | None = None  # None for a file, which can wait
    sample_bytes: int = 4  # of those in the backlog
    lossy: bool = False
    chosen: Sequence[int] = ()

    def seconds_waiting(self) -> float:
        n_bytes = self.backlog.n_bytes if self.backlog else 0
        return n_bytes / (self.sample_bytes * self.n_channels * self.sample_rate)


@contextmanager
def open_input(
    path: str | None,
    device: str | None,
    raw: str | None,
    rate: int | None,
    count: int | None,
    chosen: Sequence[int] | None,
) -> Iterator[LiveInput]:
    """A pipe or a card is read from here on, before anything slow is imported."""
    with ExitStack() as stack:
        if device is not None:
            given = _card(
                device, rate, max(chosen) + 1 if chosen else count or CARD_CHANNELS, stack
            )
        elif path not in (None, "-") and not raw and not Path(str(path)).is_fifo():
            given = _file(Path(str(path)), stack)
        else:
            given = _stream(path, _encoding(raw, count or 0, rate or 0) if raw else None, stack)
        if count not in (None, given.n_channels) or rate not in (None, given.sample_rate):
            raise ValueError(
                f"the input's header states {given.n_channels} channels at {given.sample_rate} Hz: "
                "leave out --rate, and give --channels only as a list, such as 0,1."
            )
        if chosen and max(chosen) >= given.n_channels:
            raise ValueError(
                f"there is no channel {max(chosen)}: the input has channels 0 to "
                f"{given.n_channels - 1}. Correct --channels."
            )
        yield given._replace(chosen=chosen or range(given.n_channels))


def _encoding(raw: str, n_channels: int, rate: int) -> Encoding:
    form = RAW_FORMATS[raw]
    return Encoding("<f" if form.is_float else "<i", form.bits // 8, n_channels, rate)


def _file(path: Path, stack: ExitStack) -> LiveInput:
    from jaxbss.io.audio import open_recording

    file, done = stack.enter_context(open_recording(path)), 0

    def read(n_samples: int) -> "np.ndarray":
        nonlocal done
        return file.read(done, done := min(done + n_samples, file.n_samples))

    warnings = [note.message for note in file.notes]
    return LiveInput(file.n_channels, file.sample_rate, read, warnings, lossy=file.lossy)


def _stream(path: str | None, raw: Encoding | None, stack: ExitStack) -> LiveInput:
    name = "standard input" if path in (None, "-") else str(path)
    try:
        file = sys.stdin.buffer if path in (None, "-") else stack.enter_context(open(name, "rb"))  # noqa: SIM115
        if file.isatty():
            raise Fault("it is a terminal. Give a file, a pipe or --device.")
        # On Windows a pipe claims to be seekable, so that cannot tell.
        is_file = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
        backlog = None if is_file else drain(file.fileno())

        from jaxbss.io.streams import StreamReader

        reader = StreamReader(backlog or file, raw)
    except OSError as error:
        raise FileError.unreadable(name, error) from None
    except Fault as fault:
        raise FileError(name, str(fault)) from None
    shape = reader.n_channels, reader.sample_rate
    return LiveInput(*shape, reader.read, reader.warnings, backlog, reader.sample_bytes)


def _card(name: str, rate: int | None, n_channels: int, stack: ExitStack) -> LiveInput:
    card = stack.enter_context(recording(name, rate, n_channels))

    from jaxbss.io.streams import StreamReader

    reader = StreamReader(card.backlog, Encoding("=f", 4, n_channels, card.sample_rate))
    return LiveInput(n_channels, card.sample_rate, reader.read, card.warnings, card.backlog)
