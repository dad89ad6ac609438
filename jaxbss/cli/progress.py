"""Progress with the time left: a bar in a terminal, and now and then a line in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

from jaxbss.cli.terminal import tell

if TYPE_CHECKING:
    from rich.progress import Progress

SECONDS_BETWEEN_LINES = 10


class ProgressDisplay:
    """The share that is done of `total` units of work."""

    def __init__(self, total: int) -> None:
        self._total, self._done = total, 0
        self._started = self._last_line = time.monotonic()
        self._bar = _new_bar(total) if sys.stderr.isatty() else None

    def __enter__(self) -> "ProgressDisplay":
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


def _new_bar(total: int) -> "Progress | None":
    """None in a terminal that cannot redraw a line."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    console = Console(stderr=True)
    columns = SpinnerColumn("line"), BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar.add_task("starting", total=total)
    return bar if console.is_interactive else None
