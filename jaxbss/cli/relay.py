"""The loop of `jaxbss live`: read a block, separate it, write it."""

import errno
import os
import sys
from collections.abc import Iterator
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxbss.cli.interrupts import on_interrupt
from jaxbss.cli.listening import LiveInput, Read
from jaxbss.cli.terminal import tell
from jaxbss.files.streams import StreamWriter
from jaxbss.planning.streams import plan_stream

if TYPE_CHECKING:
    from jaxbss.streaming.stream import Online

BEHIND, REPEAT = (
    0.5,
    10.0,
)  # seconds of lag that are worth a warning, and between two that are alike
NOT_FINITE = "some samples are NaN or infinite, and count as silence"
CLIPPED = "a source is above full scale, and was clipped. --format wav or f32le keeps it whole"
SLOW_READER = "falling behind: the program that reads the sources is slower than the sound"
SLOW = "falling behind: separating takes longer than the sound. Use fewer channels or a lower rate"


def relay(
    given: LiveInput, audio_format: str, n_sources: int | None, latency: float, method: str | None
) -> None:
    """The output has the input's length and timing. It ends with the input, or with its reader."""
    n_channels, rate = len(given.chosen), given.sample_rate
    plan_stream(n_channels, rate, n_channels if n_sources is None else n_sources, latency)

    from jaxbss.streaming.stream import online

    live = online(n_channels, rate, n_sources, latency, method=method)
    tell("Preparing...")
    np.asarray(live.push(live.init(), np.zeros((n_channels, live.block_size)))[1])
    descriptor = os.dup(sys.stdout.fileno())  # Ctrl-C shuts standard output before it tidies up
    try:
        writer = StreamWriter(descriptor, audio_format, live.n_sources, rate)
        with on_interrupt(writer.finish, farewell="Stopped."), given.start() as read:
            delay = 1000 * (live.block_size + live.delay) / rate
            tell(f"Listening: {n_channels} channels at {rate} Hz, {delay:.0f} ms of latency.")
            try:
                _copy(given, read, live, writer)
            finally:
                writer.finish()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' closed pipe
            raise ValueError(f"the stream broke off ({error.strerror}).") from None
    finally:
        os.close(descriptor)


def _copy(given: LiveInput, read: Read, live: "Online", writer: StreamWriter) -> None:
    state, seconds = live.init(), live.block_size / given.sample_rate
    lag, early, told = 0.0, live.delay, dict[str, float]()
    for block, n_valid in _blocks(given, read, live.block_size, live.delay):
        arrived = monotonic()
        state, sources = live.push(state, block)
        ready, separated = np.asarray(sources)[:, early:n_valid], monotonic()
        writer.write(ready)
        early, now = max(early - live.block_size, 0), monotonic()
        lag = 0.0 if given.can_wait else max(lag + now - arrived - seconds, 0)
        if lag > BEHIND and now - arrived > seconds:
            given.warnings.append(SLOW_READER if now - separated > separated - arrived else SLOW)
        given.warnings.extend([NOT_FINITE] * (not np.isfinite(block).all()))
        given.warnings.extend([CLIPPED] * (writer.has_clipped and CLIPPED not in told))
        while given.warnings:
            if now - told.get(message := given.warnings.pop(0), -np.inf) > REPEAT:
                tell(f"warning: {message}")
                told[message] = now


def _blocks(
    given: LiveInput, read: Read, size: int, delay: int
) -> Iterator[tuple[Float[np.ndarray, "channels size"], int]]:
    """Whole blocks, each with how much of its output counts. Silence pushes out the last sound."""
    rows = list(given.chosen)
    while (block := read(size)[rows]).shape[1] == size:
        yield block, size
    n_left = block.shape[1] + delay
    tail = np.pad(block, ((0, 0), (0, delay + size)))
    for start in range(0, n_left, size):
        yield tail[:, start : start + size], n_left - start
