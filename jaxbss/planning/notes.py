"""What was noticed about a recording. Notes travel as data, and become warnings at the edge."""

import warnings
from collections.abc import Iterable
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
