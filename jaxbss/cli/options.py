"""The flags that commands share. To the user, a channel always has its number in the input."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxbss.catalogue import CATALOGUE
from jaxbss.io.formats import FORMATS
from jaxbss.limits import MAX_CHANNELS

DEFAULT_OUTPUT = Path("separated")
MAX_JOBS = 256
RANGE = re.compile(r"\s*([0-9]{1,5})\s*(?:[-–]\s*([0-9]{1,5})\s*)?")


def takes(value: str, description: str, *names: str, **bounds: Any) -> Any:
    """A flag with a value. Without `names` it is called after its parameter."""
    return Option(*names, metavar=value, help=description, **bounds)


Paths = Annotated[
    list[Path],
    Argument(
        metavar="FILE_OR_FOLDER",
        readable=False,
        help="The recordings. Folders are searched in depth.",
    ),
]
Output = Annotated[Path, takes("DIR", "Where results go.", "--output", "-o")]
MethodName = Annotated[str, takes("NAME", f"One of auto, {', '.join(CATALOGUE)}.")]
Sources = Annotated[int | None, takes("N", "How many sources. Default: one per channel.")]
RefMic = Annotated[
    str,
    takes(
        "N|best", "The channel, from 0, at which the sources are heard; or for each, its best one."
    ),
]
ChannelList = Annotated[str | None, takes("LIST", "Use only these channels, from 0, as in 1-4,6.")]
AudioFormat = Annotated[
    str, takes("NAME", f"One of {', '.join(FORMATS)}; wav holds floats.", "--format")
]
Report = Annotated[bool, Option("--report", help="Also write report.html, to look and listen.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Jobs = Annotated[int, takes("N", "Local worker processes.", min=1, max=MAX_JOBS)]
Scheduler = Annotated[str | None, takes("ADDRESS", "Use the workers of this Dask scheduler.")]


def parse_channels(text: str | None, least: int = 2) -> tuple[int, ...] | None:
    """The channels of a list such as "1-4,6", in its order."""
    if text is None:
        return None
    channels: list[int] = []
    for part in text.split(","):
        ends = RANGE.fullmatch(part)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not span:
            raise ValueError(
                f"--channels takes numbers from 0 and rising ranges, as in 1-4,6, not {part!r}."
            )
        if len(channels) + len(span) > MAX_CHANNELS:
            raise ValueError(f"--channels may name at most {MAX_CHANNELS} channels.")
        channels += span
    if repeated := [channel for channel in channels if channels.count(channel) > 1]:
        raise ValueError(f"--channels names channel {repeated[0]} twice: give each once.")
    if len(channels) < least:
        raise ValueError(
            "--channels names one channel, and separation needs two microphones or more. "
            "List the channels by number, from 0, as in 0-3 or 1,2,5."
        )
    return tuple(channels)


def parse_ref_mic(text: str, channels: Sequence[int] | None) -> int | str:
    """The reference as the library takes it: by its place among the chosen channels."""
    if (word := text.strip().lower()) in ("auto", "best"):
        return word
    try:
        number = int(text)
    except ValueError:
        raise ValueError(f"--ref-mic must be a channel's number or best, not {text!r}.") from None
    if channels and number not in channels:
        raise ValueError(
            f"--ref-mic {number} is not among --channels {','.join(map(str, channels))}. "
            "Both count the input's channels, from 0."
        )
    return channels.index(number) if channels else number
