"""Lines for the user. Whatever a file's name holds, it is shown as text."""

import errno
import os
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
