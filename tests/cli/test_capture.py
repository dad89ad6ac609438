"""The sound card's callback, and the queue behind it."""

import os
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from jaxbss.cli import capture

RATE, SIZE = 8000, 80
X = np.arange(1, 2 * 100 * SIZE + 1, dtype=np.float32).reshape(100, SIZE, 2)


def recorded(dropped=(), has_clock=True, drift=0.0, monkeypatch=None):
    """Blocks 20 to 22 are handed over late, as after a stall that the card's buffer bridged."""
    device = capture.Card(RATE)
    for number in sorted(set(range(len(X))) - set(dropped)):
        start = 5 + number * SIZE / RATE * (1 + drift)
        if not has_clock:
            now = start + SIZE / RATE * (1 + (23 - number) * (20 <= number < 23))
            monkeypatch.setattr(capture, "monotonic", lambda now=now: now)
        times = SimpleNamespace(inputBufferAdcTime=start * has_clock)
        device.take(X[number], SIZE, times, SimpleNamespace(input_overflow=number - 1 in dropped))
    device.backlog.end()
    return np.frombuffer(device.backlog.read(10**6), np.float32).reshape(-1, 2), device.warnings


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize("drift", [0, 1e-5, -1e-5])
@pytest.mark.parametrize("dropped", [(), (23, 24, 25, 70)])
def test_silence_stands_for_just_what_was_dropped(monkeypatch, has_clock, drift, dropped):
    expected = X.copy()
    expected[list(dropped)] = 0
    samples, warnings = recorded(dropped, has_clock, drift, monkeypatch)
    np.testing.assert_array_equal(samples, expected.reshape(-1, 2))
    assert warnings == [capture.DROPPED] * bool(dropped)


def test_a_full_queue_takes_no_more_memory_and_keeps_the_time(monkeypatch):
    monkeypatch.setattr(capture, "MOST_BYTES", X[:10].nbytes)
    samples, warnings = recorded()
    np.testing.assert_array_equal(samples, np.vstack([*X[:10], *0 * X[10:]]))
    assert warnings == [capture.DROPPED]


def test_a_writer_that_is_far_ahead_waits_and_loses_nothing(monkeypatch, wait_for):
    monkeypatch.setattr(capture, "MOST_BYTES", 2**18)
    data, (reading, writing) = np.random.default_rng(0).bytes(2**22), os.pipe()

    def write():
        with open(writing, "wb") as file:
            file.write(data)

    with open(reading, "rb"):
        queue = capture.drain(reading)
    (writer := threading.Thread(target=write)).start()
    wait_for(lambda: queue.is_full)
    writer.join(0.2)
    assert writer.is_alive() and queue.n_bytes < 2**19
    assert b"".join(iter(lambda: queue.read(9999), b"")) == data
    writer.join()
