"""`--channels` and `--ref-mic`. To the user, a channel always has its number in the input."""

import re
from collections.abc import Sequence

from jaxbss.limits import MAX_CHANNELS

RANGE = re.compile(r"\s*([0-9]{1,5})\s*(?:[-–]\s*([0-9]{1,5})\s*)?")


def parse_channels(text: str | None, least: int = 2) -> tuple[int, ...] | None:
    """The channels of a list such as "1-4,6", in its order."""
    if text is None:
        return None
    channels = _numbers(text)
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


def _numbers(text: str) -> list[int]:
    numbers: list[int] = []
    for part in text.split(","):
        ends = RANGE.fullmatch(part)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not span:
            raise ValueError(
                f"--channels takes numbers from 0 and rising ranges, as in 1-4,6, not {part!r}."
            )
        if len(numbers) + len(span) > MAX_CHANNELS:
            raise ValueError(f"--channels may name at most {MAX_CHANNELS} channels.")
        numbers += span
    return numbers
