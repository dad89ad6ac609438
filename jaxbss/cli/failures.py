"""What the user reads, and the exit status, in place of a traceback."""

import re
from typing import NamedTuple

from jaxbss.files.errors import FileError

DONE, FAILED, UNUSABLE = 0, 1, 2

# The library's messages name its keyword arguments.
FLAGS = {
    "n_sources": "--sources",
    "n_iter": "--iterations",
    "n_fft": "--n-fft",
    "hop_length": "--hop-length",
    "n_basis": "--bases",
    "ref_mic": "--ref-mic",
}
OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|failed to map segment")


class Failure(NamedTuple):
    message: str
    status: int


def explain(error: Exception, subject: str | None = None) -> Failure:
    """One line for an error that came up while working on `subject`."""
    if isinstance(error, FileError):
        return Failure(str(error), UNUSABLE)
    text, status = " ".join(str(error).split()), FAILED
    if isinstance(error, MemoryError) or OUT_OF_MEMORY.search(text):
        text = "out of memory. Free some, or use fewer --jobs or fewer channels."
    elif isinstance(error, ValueError):
        status = UNUSABLE
        if subject:
            text = re.sub(rf"\b({'|'.join(FLAGS)})\b", lambda name: FLAGS[name[0]], text)
    elif isinstance(error, OSError):
        text = (
            f"cannot write the result ({error.strerror or text}). "
            "Make room, or choose a folder that you may write to with -o."
        )
    elif type(error).__name__ == "KilledWorker":
        text = "every worker that tried it died. Give the workers more memory, or use fewer."
    elif "Cancelled" in type(error).__name__:
        text = "the connection to the scheduler was lost. Restart it, and run the command again."
    else:
        text = f"unexpected {type(error).__name__}: {text} (a fault in jaxbss: please report it)"
    return Failure(f"{subject}: {text}" if subject else text, status)
