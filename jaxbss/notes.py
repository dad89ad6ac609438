"""What was noticed about a recording. Notes travel as data, and become warnings at the edge."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple


class Note(NamedTuple):
    """One thing that was noticed about a recording, or done to it.

    Attributes:
        kind: a fixed word to test for, such as "dead-channel".
        message: the cause and the cure, in a sentence.
        channels: the channels that it is about, counted from 0.

    Example:
        >>> jaxbss.Note("dead-channel", "channel 2 is dead", (2,)).kind
        'dead-channel'
    """

    kind: str
    message: str
    channels: tuple[int, ...] = ()


class SeparationWarning(UserWarning):
    """A recording was separated, but something in it limits the result.

    Example:
        >>> warnings.simplefilter("error", jaxbss.SeparationWarning)
    """


def warn_of(notes: Iterable[Note], label: str = "") -> None:
    """For a public function to call: the warnings point at its caller."""
    for note in notes:
        warnings.warn(label + note.message, SeparationWarning, stacklevel=3)


class Message(str):
    """The text of a note or an error, which keeps its parts for the command to word anew."""

    parts: tuple[object, ...]

    def __new__(cls, *parts: object) -> "Message":
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message


class Channels(NamedTuple):
    """A part of a `Message`: channels, counted among those that the library was given."""

    numbers: Sequence[int]
    as_flag: bool = False  # spelled as --channels takes them: 1-4,6

    def __str__(self) -> str:
        if not self.as_flag:
            return ", ".join(map(str, self.numbers))
        grouped = groupby(enumerate(self.numbers), lambda pair: pair[1] - pair[0])
        runs = ([number for _, number in run] for _, run in grouped)
        return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


class Keyword(NamedTuple):
    """A part of a `Message`: one of the library's options, perhaps with a word as its value."""

    name: str
    value: str = ""

    def __str__(self) -> str:
        return f'{self.name}="{self.value}"' if self.value else self.name


@contextmanager
def errors_about(name: str) -> Iterator[None]:
    """Begin any `ValueError` from this block with the name of what it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(Message(f"{name}: ", message_of(error))) from None


def message_of(error: Exception) -> str:
    """As `str`, but a `Message` keeps its parts."""
    return next((one for one in error.args if isinstance(one, Message)), str(error))
