"""Synchronising two long files. Run as a module, it does so for the two that it is given."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

import jaxbss
from experiments.process import cost
from jaxbss.io.audio import open_recording
from jaxbss.signal.clocks.joining import Joined

RATE = 16_000
DEVICE_RATES = (48_000, 44_100)
OFFSET, DRIFT = 540.0, 170.0  # of the second device, in seconds and ppm


def two_long_files(minutes: float = 60) -> Iterator[dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        paths, result = [Path(folder, f"{name}.wav") for name in "ab"], Path(folder, "result")
        _record(paths[0], 0, DEVICE_RATES[0], 0, 0, 60 * minutes)
        _record(paths[1], 1, DEVICE_RATES[1], OFFSET, DRIFT, 60 * minutes)
        spent = cost(sys.executable, "-m", __name__, *paths, result)
        offset, drift, processor = json.loads(result.read_text())
    yield {
        "minutes": minutes,
        "seconds": spent.seconds,
        "CPU seconds": processor,
        "times real time": 60 * minutes / spent.seconds,
        "peak GB": spent.peak_gb,
        "offset error, ms": 1e3 * (offset - OFFSET),
        "drift error, ppm": drift - DRIFT,
    }


def _record(path: Path, mic: int, rate: int, offset: float, drift: float, seconds: float) -> None:
    """One microphone of an event that is the same on every call: snatches of the demo's talkers."""
    images, rng = jaxbss.demo_recording().images[:, mic], np.random.default_rng(0)
    clock = soxr.ResampleStream(RATE, rate * (1 + 1e-6 * drift), 1)
    hiss, fade = np.random.default_rng(mic + 1), np.minimum(50 * np.hanning(RATE), 1)
    with soundfile.SoundFile(path, "w", rate, 1, "PCM_16") as file:
        for second in range(int(offset + seconds)):
            starts = rng.integers(images.shape[1] - RATE, size=len(images))
            if second >= offset:
                x = sum(image[at : at + RATE] for image, at in zip(images, starts, strict=True))
                file.write(clock.resample_chunk(np.float32(fade * x + hiss.normal(0, 1e-3, RATE))))


if __name__ == "__main__":
    with open_recording(*sys.argv[1:3], sync=True) as recording:
        joined = Joined(recording.devices)
        for start in range(0, joined.n_samples, 2**19):
            joined.read(start, start + 2**19)
    found = [joined.offsets[1], joined.drifts[1], time.process_time()]
    Path(sys.argv[3]).write_text(json.dumps(found))
