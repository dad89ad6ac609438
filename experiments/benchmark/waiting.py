"""What a person waits for: a command from start to end, and a separation of a given quality."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

import jaxbss
from experiments.benchmark import ALLOCATOR
from experiments.benchmark.methods import N_BASIS, Row
from experiments.benchmark.timing import RATE, recording, seconds
from experiments.peers import peers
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
GAINS = (6, 9, 12)  # dB
ITERATIONS = (3, 5, 10, 20, 40, 80, 160)
PATIENCE = 3  # seconds, after which a method gets no more iterations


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


def time_to_gain() -> Iterator[Row]:
    """Each library's least warm time for an SDR gain on the demo, over methods and iterations."""
    demo = jaxbss.demo_recording()
    x, references = demo.mixture, demo.images[:, 0]
    X = np.asarray(jaxbss.stft(x, 4096))

    def runs(call: Callable[[int], Any]) -> Iterator[tuple[float, float, int]]:
        for n_iter in ITERATIONS:
            results: list[Any] = []
            time = seconds(lambda: results.append(call(n_iter)) or results)  # noqa: B023
            y = results[0]
            if np.iscomplexobj(y):
                y = jaxbss.istft(np.complex64(y), 4096, length=x.shape[1])
            else:  # ours, which has just compiled
                time = seconds(partial(call, n_iter))
            gain = float(jaxbss.metrics.bss_eval_improvement(references, y, x[0]).sdr.mean())
            yield gain, time, n_iter
            if gain >= GAINS[-1] or time > PATIENCE:
                return

    calls: dict[str, dict[str, Callable[[int], Any]]] = {"jaxbss": {}}
    for name, method in (("auxiva", jaxbss.auxiva(model="gauss", update="ip2")), ("auto", "auto")):
        calls["jaxbss"][name] = lambda n, m=method: jaxbss.separate(x, RATE, method=m, n_iter=n)
    for method in ("auxiva", "gauss-iva", "ilrma", "fastmnmf"):
        for name, peer in peers(method, 2).items():
            library, _, variant = name.partition(" ")
            if variant in ("", "IP2"):
                calls.setdefault(library, {})[method] = partial(peer, X, 2, N_BASIS)
    for library, methods in calls.items():
        np.random.seed(0)  # the peers' random starts
        found = [(*run, method) for method, call in methods.items() for run in runs(call)]
        row: Row = {"library": library}
        for target in GAINS:
            fastest = min((run[1:] for run in found if run[0] >= target), default=None)
            row[f"{target} dB"] = "{0:.2g} s: {2}, {1}".format(*fastest) if fastest else "never"
        yield row | {"its best, dB": max(found)[0]}
