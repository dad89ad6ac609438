"""What the user reads: results, errors in place of tracebacks, and progress.

Whatever a file's name holds, it is shown as text.
"""

import errno
import os
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, NamedTuple, Self, TextIO

from jaxbss.io.formats import FileError
from jaxbss.io.names import printable
from jaxbss.notes import Channels, Keyword, Message, message_of

DONE, FAILED, UNUSABLE = 0, 1, 2  # exit statuses
SECONDS_BETWEEN_LINES = 10  # of progress, in a log
# The flag for each keyword argument that the library's messages may name.
FLAGS = {
    "n_sources": "--sources",
    "n_talkers": "--count",
    "n_iter": "--iterations",
    "n_fft": "--n-fft",
    "hop_length": "--hop-length",
    "n_basis": "--bases",
    "ref_mic": "--ref-mic",
    "weights": "--weights",
    "voices": "--voice",
    "segments": "--rttm",
    "language": "--language",
}
OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|failed to map segment")


class Failure(NamedTuple):
    message: str
    status: int


class ClusterError(ConnectionError):
    """The workers cannot deliver a result, through no fault of the input."""


def worded(part: object, channels: Sequence[int] | None = None) -> str:
    """A message in the command's terms: flags, and the input's numbers for the chosen `channels`.

    Plain text, such as a file's name, stays as it is.
    """
    if isinstance(part, Message):
        return "".join(worded(inner, channels) for inner in part.parts)
    if isinstance(part, Keyword) and part.name in FLAGS:
        return f"{FLAGS[part.name]} {part.value}".strip()
    if isinstance(part, Channels) and channels:
        return ("," if part.as_flag else ", ").join(str(channels[row]) for row in part.numbers)
    return str(part)


def explain(
    error: Exception, subject: str | None = None, channels: Sequence[int] | None = None
) -> Failure:
    """One line for an error that came up while working on these `channels` of `subject`."""
    if isinstance(error, FileError):
        return Failure(str(error), UNUSABLE)
    text = worded(message_of(error), channels) if subject else str(error)
    text, status = " ".join(text.split()), FAILED
    if isinstance(error, ClusterError):
        pass  # it has its own cause and cure, and may speak of memory
    elif isinstance(error, MemoryError) or OUT_OF_MEMORY.search(text):
        text = "out of memory. Free some, or use fewer --jobs or fewer channels."
    elif isinstance(error, ValueError):
        status = UNUSABLE
    elif isinstance(error, OSError):
        text = (
            f"cannot write the result ({error.strerror or text}). "
            "Make room, or choose a folder that you may write to with -o."
        )
    elif type(error).__name__ == "KilledWorker":
        text = (
            "every worker that tried it died. Give the workers more memory, or use fewer; "
            "start a cluster's with --memory-limit 0."
        )
    elif "Cancelled" in type(error).__name__:
        text = "the connection to the scheduler was lost. Restart it, and run the command again."
    else:
        text = f"unexpected {type(error).__name__}: {text} (a fault in jaxbss: please report it)"
    return Failure(f"{subject}: {text}" if subject else text, status)


def say(line: str) -> None:
    """A result, on standard output."""
    _print(line, sys.stdout)


def tell(line: str) -> None:
    """An error, a warning or progress, on standard error."""
    _print(line, sys.stderr)


def _print(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)
        stream.flush()
    except OSError as error:
        # A reader that has left, as `head` does, is no reason to stop. Windows calls that EINVAL.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise
        # Or Python would try the line again on its way out, and end with an error.
        with suppress(OSError), open(os.devnull, "w") as nothing:
            os.dup2(nothing.fileno(), stream.fileno())


class ProgressDisplay:
    """The share that is done of `total` units of work, and the time left.

    A terminal gets a bar, and a log gets a line now and then.
    """

    def __init__(self, total: int) -> None:
        self._total, self._done = total, 0
        self._started = self._last_line = time.monotonic()
        self._bar = _new_bar(total) if sys.stderr.isatty() else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Take the bar away while lines are printed."""
        self.__exit__()
        yield
        self.__enter__()

    def finish(self, work: int) -> None:
        """Count work as done."""
        self._done += work
        self.show(0)

    def drop(self, work: int) -> None:
        """Leave out work that took no time, and so says nothing about the time left."""
        self._total -= work

    def show(self, under_way: float) -> None:
        """Show the finished work, plus the part that is done of the work under way."""
        done, now = self._done + under_way, time.monotonic()
        if not 0 < done < self._total:
            return
        left = timedelta(seconds=round((now - self._started) * (self._total / done - 1)))
        status = f"{done / self._total:.0%} done, {left} left"
        if self._bar:
            (task,) = self._bar.task_ids
            self._bar.update(task, completed=done, total=self._total, description=status)
        elif now - self._last_line >= SECONDS_BETWEEN_LINES:
            self._last_line = now
            tell(status)


def _new_bar(total: int) -> Any:
    """None in a terminal that cannot redraw a line."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    console = Console(stderr=True)
    columns = SpinnerColumn("line"), BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar.add_task("starting", total=total)
    return bar if console.is_interactive else None
