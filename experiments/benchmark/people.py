"""`find_talkers` and `online` against the clock."""

import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from threading import Barrier
from unittest import mock

import numpy as np
import soundfile

import jaxbss
from experiments.benchmark.methods import Row
from experiments.benchmark.timing import RATE, best, recording, seconds
from experiments.meeting import Meeting, draw_phrases
from experiments.process import cost
from experiments.rooms import read_resampled
from experiments.talkers.scenes import circle

STREAMS = ((2, 16_000, 2), (4, 16_000, 2), (4, 16_000, 4), (2, 48_000, 2))
STREAM_SECONDS = 12


def _meeting(duration: float, rate: int, voices: Sequence[Path] = ()) -> Meeting:
    """Around 4 microphones. Without a file for each talker, it has the demo's two."""
    dry = [read_resampled(path)[0] for path in voices] or jaxbss.demo_recording().dry
    responses = circle(len(dry), 4, 0.3, rng := np.random.default_rng(0))
    return Meeting([[x] for x in dry], draw_phrases(duration, len(dry), rng), responses, rate)


def talkers() -> Iterator[Row]:
    meeting = _meeting(90, RATE)
    for job, x in (
        ("warm, 90 s of turns and overlap", meeting.mixture(0, 90)),
        ("warm, 10 s of overlap", meeting.mixture(55, 65)),
    ):
        spent = _warm_seconds(x)
        yield {"job": job, "seconds": spent, "times real time": x.shape[1] / RATE / spent}
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder, "first.wav"), x.T, RATE)
        for command in ("talkers", "separate"):
            words = ("-m", "jaxbss", command, path, "-o", Path(folder, command))
            spent = cost(sys.executable, *words, JAX_COMPILATION_CACHE_DIR=f"{folder}/{command}s")
            yield {"job": f"the first run of {command}, on those 10 s", "seconds": spent.seconds}


def against_host(minutes: float) -> Iterator[Row]:
    """A warm call on JAX's device, and one in a process that has only the CPU."""
    x = _meeting(60 * minutes, RATE).mixture(0, round(60 * minutes))
    with (
        mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        on_cpu = pool.submit(_warm_seconds, x).result()
    spent = _warm_seconds(x)
    yield {"minutes": minutes, "seconds": spent, "on the CPU": on_cpu, "ratio": on_cpu / spent}


def _warm_seconds(x: np.ndarray) -> float:
    seconds(call := partial(jaxbss.find_talkers, x, RATE))
    return best(call)


def side_by_side() -> Iterator[Row]:
    """Warm calls of `find_talkers` in one process, and in two that start them together."""
    meeting, context = _meeting(90, RATE), multiprocessing.get_context("spawn")
    for job, x in (
        ("40 s of turns", meeting.mixture(0, 40)),
        ("10 s of overlap", meeting.mixture(55, 65)),
    ):
        spent = []
        for count in (1, 2):
            with context.Manager() as manager, ProcessPoolExecutor(count, context) as pool:
                gate = manager.Barrier(count)
                spent.append(max(pool.map(_mean_seconds, [x] * count, [gate] * count)))
        yield {"job": job, "alone, s": spent[0], "two, s": spent[1], "ratio": spent[1] / spent[0]}


def _mean_seconds(x: np.ndarray, gate: Barrier, n_calls: int = 3) -> float:
    seconds(call := partial(jaxbss.find_talkers, x, RATE))
    gate.wait()
    return sum(seconds(call) for _ in range(n_calls)) / n_calls


def hour(voices: Sequence[Path], minutes: int = 60, rate: int = 48_000) -> Iterator[Row]:
    meeting = _meeting(60 * minutes, rate, voices)
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(path := Path(folder, "hour.wav"), "w", rate, 4, "PCM_16") as file:
            for start in range(0, 60 * minutes, 60):
                file.write(meeting.mixture(start, start + 60).T)
        spent = cost(sys.executable, "-m", "jaxbss", "talkers", path, "-o", folder)
        found = len(list(Path(folder, "hour").glob("talker_*.wav")))
    speed = 60 * minutes / spent.seconds
    yield {"minutes": minutes, "times real time": speed, "peak GB": spent.peak_gb, "talkers": found}


def live() -> Iterator[Row]:
    """Each push is timed from Python, until its result is a NumPy array."""
    for n_channels, rate, n_sources in STREAMS:
        online = jaxbss.online(n_channels, rate, n_sources)
        x, size = recording(n_channels, STREAM_SECONDS * rate / RATE), online.block_size
        state, times = online.init(), []
        for start in range(0, x.shape[1] - size, size):
            begun = time.perf_counter()
            state, y = online.push(state, x[:, start : start + size])
            np.asarray(y)
            times.append(time.perf_counter() - begun)
        shares = np.array(times[1:]) * rate / size
        yield {
            "channels": n_channels,
            "sources": n_sources,
            "rate": str(rate),
            "compile, s": times[0],
            "share of real time": shares.mean(),
            "% of pushes on time": 100 * (shares < 1).mean(),
        }
