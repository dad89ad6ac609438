"""Lines for the user. Whatever a file's name holds, it is shown as text."""

import sys
from contextlib import suppress
from typing import TextIO

from jaxbss.files.text import printable


def say(line: str) -> None:
    """A result, on standard output."""
    _print(line, sys.stdout)


def tell(line: str) -> None:
    """An error, a warning or progress, on standard error."""
    _print(line, sys.stderr)


def _print(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    # A reader that has left, as `head` does, is no reason to stop separating.
    with suppress(BrokenPipeError):
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)
        stream.flush()
