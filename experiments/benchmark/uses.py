"""Whole jobs: the default method, scoring, and the memory of batches and gradients."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import fast_bss_eval
import mir_eval
import numpy as np

import jaxbss
from experiments.benchmark.methods import Row
from experiments.benchmark.timing import RATE, best, images, seconds
from experiments.peers import peers
from experiments.process import cost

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
    """Two talkers, warm."""
    for n_channels in (2, 6):
        x = images(n_channels)[:2].sum(0)
        call = partial(jaxbss.separate, x, RATE, n_sources=2)
        seconds(call)
        X, rival = np.asarray(jaxbss.stft(x, 4096)), peers("fastmnmf", 2)["pyroomacoustics float32"]
        ours, theirs = best(call, 4), 5 * seconds(partial(rival, X, 2, 8, 20))
        yield {
            "channels": n_channels,
            "seconds": ours,
            "FastMNMF2 at 4096": theirs,
            "ratio": theirs / ours,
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
