"""Whole jobs: the default method, scoring, batches, gradients and the command."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import fast_bss_eval
import jax
import mir_eval
import numpy as np
import soundfile

import jaxbss
from experiments.benchmark import ALLOCATOR
from experiments.benchmark.methods import Row
from experiments.benchmark.timing import RATE, best, images, recording, seconds
from experiments.peers import peers
from experiments.process import cost

PEER_SCRIPT = """
import sys, pyroomacoustics as pra, soundfile
from pyroomacoustics.transform import stft
x, rate = soundfile.read(sys.argv[1])
window = pra.hann(4096)
Y = pra.bss.ilrma(stft.analysis(x, 4096, 1024, win=window), n_iter=100, n_components=10)
y = stft.synthesis(Y, 4096, 1024, win=stft.compute_synthesis_window(window, 1024))
for n in range(2):
    soundfile.write(f"{sys.argv[1]}.{n}.wav", y[:, n], rate)
"""
BATCH_SCRIPT = """
import sys, jaxbss
x = jaxbss.demo_recording().mixture
jaxbss.separate_batch([x] * int(sys.argv[1]), 16_000, method="m-ilrma", n_iter=2)
"""
GRADIENT_SCRIPT = """
import jax, jaxbss
cost = lambda x: (jaxbss.separate(x, 16_000, method="m-ilrma", n_iter=100)[0] ** 2).sum()
assert jax.numpy.isfinite(jax.jit(jax.grad(cost))(jaxbss.demo_recording().mixture)).all()
"""
WIDE_SCRIPT = """
import numpy, jaxbss
x = numpy.random.default_rng(0).standard_normal((12, 24 * 16_000))
jaxbss.separate(x, 16_000, method="fastmnmf", n_iter=2)
"""


def auto() -> Iterator[Row]:
    x = recording(2)
    call = partial(jaxbss.separate, x, RATE)
    first, warm = seconds(call), best(call, 4)
    X, rivals = np.asarray(jaxbss.stft(x, 4096)), peers("fastmnmf", 2)
    theirs = min(seconds(partial(rivals[n], X, 2, 8, 100)) for n in rivals if n != "ssspy")
    yield {
        "first call": first,
        "seconds": warm,
        "FastMNMF2 at 4096": theirs,
        "ratio": theirs / warm,
    }


def metrics() -> Iterator[Row]:
    for n_sources in (2, 3, 4):
        references = images(n_sources)[:, 0]
        noise = np.random.default_rng(0).normal(0, 0.005, references.shape)
        estimates = np.float32(references + 0.2 * np.roll(references, 1, 0) + noise)
        ours = partial(jaxbss.metrics.bss_eval, references, estimates)
        seconds(ours)
        pair = np.float64(references), np.float64(estimates)
        with warnings.catch_warnings(action="ignore"):
            row = {
                "seconds": best(ours),
                "mir_eval": best(partial(mir_eval.separation.bss_eval_sources, *pair)),
                "fast_bss_eval": best(partial(fast_bss_eval.bss_eval_sources, *pair)),
            }
        yield {"sources": n_sources, **row, "ratio to mir_eval": row["mir_eval"] / row["seconds"]}


def batch() -> Iterator[Row]:
    recordings = [np.roll(recording(2), 999 * k, 1) for k in range(64)]
    options = {"method": "m-ilrma", "n_fft": 1024, "hop_length": 512}
    together = partial(jaxbss.separate_batch, recordings, RATE, **options)
    jaxbss.separate_batch(recordings[: jax.local_device_count()], RATE, **options)
    jaxbss.separate(recordings[0], RATE, **options)
    calls = (lambda: [jaxbss.separate(x, RATE, **options) for x in recordings], together)
    singly, batched = np.min([[seconds(call) for call in calls] for _ in range(2)], 0)
    yield {"64 single calls": singly, "a batch of 64": batched, "ratio": batched / singly}


def memory() -> Iterator[Row]:
    for count in (64, 640):
        audio = count * jaxbss.demo_recording().mixture.nbytes / 1e9
        peak = cost(sys.executable, "-c", BATCH_SCRIPT, count).peak_gb
        yield {"job": f"a batch of {count}, less its output audio", "peak GB": peak - audio}
    for job, script in (
        ("gradient of 100 m-ILRMA iterations, 8 s of stereo", GRADIENT_SCRIPT),
        ("FastMNMF, 12 channels, 24 s", WIDE_SCRIPT),
    ):
        yield {"job": job, "peak GB": cost(sys.executable, "-c", script).peak_gb}


def command() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "talk.wav")
        soundfile.write(path, recording(2, 10).T, RATE)
        ours = (sys.executable, "-m", "jaxbss")
        separate = (*ours, "separate", path, "-o", Path(folder, "out"), "--overwrite")
        script = (sys.executable, "-c", PEER_SCRIPT, path)
        allocator = [f"{name}={value}" for name, value in ALLOCATOR.items()]
        jobs = {
            "jaxbss --help": ((*ours, "--help"), 5),
            "m-ilrma, empty cache": ((*separate, "--method", "m-ilrma"), 1),
            "m-ilrma": ((*separate, "--method", "m-ilrma"), 3),
            "a script with pyroomacoustics' ILRMA": (script, 3),
            "that, with its best allocator": (("env", *allocator, *script), 3),
            "auto, empty cache": (separate, 1),
            "auto": (separate, 2),
        }
        cache = {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        for job, (words, repeats) in jobs.items():
            yield {
                "job": job,
                "seconds": min(cost(*words, **cache) for _ in range(repeats)).seconds,
            }
