"""Scores and transforms over clips of ever new lengths, from a cold start. Needs Linux."""

import multiprocessing
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import mir_eval
import numpy as np
import pandas as pd

import jaxbss
from experiments.benchmark.timing import RATE, images, seconds
from jaxbss.kernels.programs import count_maps

SHORTEST, LONGEST = 1, 8  # seconds
MARKS = (100, 500, 1000)  # numbers of clips at which a row is taken, as well as at the end
SAMPLE = 200  # mir_eval scores the first so many clips, and its time on more is scaled up


def many_lengths(count: int, path: Path | None) -> list[dict[str, float]]:
    """In a new process, which has compiled nothing. Each row goes to `path` once it is known."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, count, path).result()


def _measure(count: int, path: Path | None) -> list[dict[str, float]]:
    rows = []

    def save() -> None:
        if path:
            pd.DataFrame(rows).to_csv(path, index=False)

    for row in _ours(count):
        rows.append(row)
        save()
    # Last, so that its memory is not counted as ours.
    with warnings.catch_warnings(action="ignore"):
        score = mir_eval.separation.bss_eval_sources
        times = [seconds(partial(score, *np.float64(pair))) for pair in _clips(min(count, SAMPLE))]
    for row in rows:
        row["mir_eval"] = np.mean(times[: row["lengths"]]) * row["lengths"]
        row["times as fast"] = row["mir_eval"] / row["bss_eval"]
    save()
    return rows


def _ours(count: int) -> Iterator[dict[str, float]]:
    """The seconds that each function has taken so far, and what the process holds."""
    spent, metrics = Counter(), jaxbss.metrics
    for done, (references, estimates) in enumerate(_clips(count), 1):
        spent["bss_eval"] += seconds(partial(metrics.bss_eval, references, estimates))
        spent["si_sdr"] += seconds(partial(metrics.si_sdr, references, estimates))
        spent["stft and istft"] += seconds(partial(_there_and_back, estimates))
        if done in (*MARKS, count):
            peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
            yield {"lengths": done, **spent, "peak GB": int(peak) * 1024e-9, "maps": count_maps()}


def _there_and_back(x: np.ndarray) -> object:
    return jaxbss.istft(jaxbss.stft(x, 1024), 1024, length=x.shape[-1])


def _clips(count: int) -> Iterator[np.ndarray]:
    """References and estimates of two talkers. Fewer clips are the first of more."""
    lengths = np.random.default_rng(0).permutation(np.arange(SHORTEST * RATE, LONGEST * RATE))
    return (_whole()[..., :length] for length in lengths[:count])


@cache
def _whole() -> np.ndarray:
    references = images(2, LONGEST)[:, 0]
    noise = np.random.default_rng(0).normal(0, 0.005, references.shape)
    return np.float32([references, references + 0.2 * references[::-1] + noise])
