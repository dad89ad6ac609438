"""The recordings that scenes are made of."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.rooms import SAMPLE_RATE, read_resampled
from jaxbss.io.formats import READABLE_SUFFIXES, FileError
from jaxbss.signal.windows import flagged, runs

STEP = SAMPLE_RATE // 100
LONGEST_PAUSE = 30  # steps


class Material(NamedTuple):
    voices: Sequence[Sequence[np.ndarray]]  # a recording of each talker, in a list for each folder
    noises: Sequence[np.ndarray]


def audio_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.suffix.lower() in READABLE_SUFFIXES)


def read_folder(folder: Path) -> list[np.ndarray]:
    """The first channel of each file at any depth, in 16 bits: an hour takes 115 MB."""
    signals = (read_resampled(path)[0] for path in audio_files(folder))
    sounds = [np.int16(x / abs(x).max() * 32767) for x in signals if x.any()]
    if not sounds:
        raise FileError(folder, "holds no sound. Give a folder of audio files.")
    return sounds


def without_silences(x: np.ndarray) -> np.ndarray:
    """Long pauses are cut to those of running speech."""
    steps = x[: len(x) // STEP * STEP].reshape(-1, STEP)
    power = np.float32(steps).var(1)
    spans = runs(power > 0.01 * power.mean()) + np.array([[-1, 1]]) * (LONGEST_PAUSE // 2)
    return steps[flagged(spans, len(steps))].ravel()
