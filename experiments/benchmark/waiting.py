"""What a person waits for: a command from start to end."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import soundfile
import soxr

from experiments.benchmark import ALLOCATOR
from experiments.benchmark.methods import Row
from experiments.benchmark.timing import RATE, recording
from experiments.process import cost

PEER_SCRIPT = """
import sys, pyroomacoustics as pra, soundfile
from pyroomacoustics.transform import stft
x, rate = soundfile.read(sys.argv[1])
window = pra.hann(4096)
Y = pra.bss.ilrma(stft.analysis(x, 4096, 1024, win=window), n_iter=100, n_components=10)
y = stft.synthesis(Y, 4096, 1024, win=stft.compute_synthesis_window(window, 1024))
for n in range(y.shape[1]):
    soundfile.write(f"{sys.argv[1]}.{n}.wav", y[:, n], rate)
"""
PYTHON_SCRIPT = """
import sys, jaxbss, soundfile
x, rate = soundfile.read(sys.argv[1], dtype="float32")
jaxbss.separate(x.T, rate).block_until_ready()
"""


def command() -> Iterator[Row]:
    """The script has the allocator setting that suits it best, and jaxbss has the default."""
    with tempfile.TemporaryDirectory() as folder:
        theirs: dict[Path, float] = {}

        def row(job: str, words: tuple, cache: str, channels: int, length: float, rate: int) -> Row:
            path = Path(folder, f"{channels}-{length}-{rate}.wav")
            if path not in theirs:
                x = soxr.resample(recording(channels, length).T, RATE, rate)
                soundfile.write(path, x, rate)
                theirs[path] = cost(sys.executable, "-c", PEER_SCRIPT, path, **ALLOCATOR).seconds
            store = {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, cache))} if cache else {}
            ours = cost(sys.executable, *words, path, **store).seconds
            ratio = ours / theirs[path]
            return {"job": job, "seconds": ours, "the script": theirs[path], "ours over its": ratio}

        separate = ("-m", "jaxbss", "separate", "-o", Path(folder, "out"), "--overwrite")
        cost(sys.executable, "-c", "import jax, pyroomacoustics")  # both sides start from memory
        yield row("the first file ever, 10 s", separate, "a", 2, 10, RATE)
        yield row("a later file of the same length", separate, "a", 2, 10, RATE)
        for length in (5, 13.7, 23, 40):
            yield row(f"a later file of {length} s", separate, "a", 2, length, RATE)
        yield row("the first call in Python", ("-c", PYTHON_SCRIPT), "", 2, 10, RATE)
        yield row("the first file ever, at 48 kHz", separate, "b", 2, 10, 48_000)
        yield row("the first file ever, of 4 channels", separate, "c", 4, 10, RATE)
