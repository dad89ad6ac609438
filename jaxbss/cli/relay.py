"""The loop of `jaxbss live`: read a block, separate it, write it."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxbss.cli.capture import LiveInput
from jaxbss.cli.interrupts import on_interrupt
from jaxbss.cli.terminal import tell, worded
from jaxbss.io.writer import StreamWriter
from jaxbss.separation.plan import plan_stream
from jaxbss.signal.faults.channels import ChannelDiagnostics

if TYPE_CHECKING:
    from jaxbss.separation.streaming.stream import Online

BEHIND = 0.5  # seconds of lag that are worth a warning
REPEAT = 10.0  # seconds between two warnings that are alike
NOT_FINITE = "some samples are NaN or infinite, and count as silence"
SLOW_READER = "falling behind: the program that reads the sources is slower than the sound"
SLOW = "falling behind: separating takes longer than the sound. Use fewer channels or a lower rate"


def relay(
    given: LiveInput,
    rows: list[int],
    target: Path | None,
    audio_format: str,
    n_sources: int | None,
    latency: float,
    method: str | None,
) -> None:
    """Separate those rows of the input into a file or standard output, with the input's timing.

    It ends with the input, or with the reader of the output.
    """
    n_channels, rate = len(rows), given.sample_rate
    plan_stream(n_channels, rate, n_channels if n_sources is None else n_sources, latency)

    with on_interrupt(lambda: "Stopped while preparing, so nothing was written."):
        from jaxbss.separation.streaming.stream import online

        live = online(n_channels, rate, n_sources, latency, method=method)
        tell("Preparing...")
        np.asarray(live.push(live.init(), np.zeros((n_channels, live.block_size)))[1])
    # A descriptor of its own, since Ctrl-C shuts standard output before it tidies up.
    with open(target or os.dup(sys.stdout.fileno()), "wb") as file, suppress(BrokenPipeError):
        writer = StreamWriter(file.fileno(), audio_format, live.n_sources, rate)
        with on_interrupt(writer.finish), on_interrupt(lambda: _farewell(given)):
            delay = 1000 * (live.block_size + live.delay) / rate
            tell(f"Listening: {n_channels} channels at {rate} Hz, {delay:.0f} ms of latency.")
            try:
                _copy(given, rows, live, writer)
            finally:
                writer.finish()
        if given.backlog and given.backlog.error:
            raise given.backlog.error


def _farewell(given: LiveInput) -> str:
    per_second = given.sample_bytes * given.n_channels * given.sample_rate
    if given.backlog and (seconds := given.backlog.n_bytes / per_second) > BEHIND:
        return f"Stopped. The last {seconds:.1f} s had arrived, but were not separated yet."
    return "Stopped."


def _copy(given: LiveInput, rows: list[int], live: "Online", writer: StreamWriter) -> None:
    state, seconds = live.init(), live.block_size / given.sample_rate
    lag, early, told = 0.0, live.delay, dict[str, float]()
    for block, n_valid in _blocks(given, rows, live.block_size, live.delay):
        arrived = monotonic()
        state, sources = live.push(state, block)
        ready, separated = np.asarray(sources)[:, early:n_valid], monotonic()
        writer.write(ready)
        early, now = max(early - live.block_size, 0), monotonic()
        lag = max(lag + now - arrived - seconds, 0) if given.backlog else 0.0
        if lag > BEHIND and now - arrived > seconds:
            given.warnings.append(SLOW_READER if now - separated > separated - arrived else SLOW)
        given.warnings.extend([NOT_FINITE] * (not np.isfinite(block).all()))
        given.warnings.extend(writer.warnings - told.keys())
        while given.warnings:
            if now - told.get(message := given.warnings.pop(0), -np.inf) > REPEAT:
                tell(f"warning: {message}")
                told[message] = now


def _blocks(
    given: LiveInput, rows: list[int], size: int, delay: int
) -> Iterator[tuple[Float[np.ndarray, "channels size"], int]]:
    """Whole blocks, each with how much of its output counts. Silence pushes out the last sound."""
    watch = ChannelDiagnostics(given.sample_rate, given.lossy)

    def read() -> Float[np.ndarray, "channels samples"]:
        block = given.read(size)[rows]
        notes = watch.notes_after(block, is_last=block.shape[1] < size)
        given.warnings.extend(worded(note.message, rows) for note in notes)
        return block

    while (block := read()).shape[1] == size:
        yield block, size
    n_left = block.shape[1] + delay
    tail = np.pad(block, ((0, 0), (0, delay + size)))
    for start in range(0, max(n_left, 1), size):
        yield tail[:, start : start + size], n_left - start
