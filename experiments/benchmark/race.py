"""Who is first to each level of SDR: every library's settings, on the same twelve mixtures."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxbss
from experiments.benchmark.methods import Row
from experiments.benchmark.timing import RATE, seconds
from experiments.intervals import Interval
from experiments.peers import Peer, peers, separated_by
from experiments.quality.__main__ import gain
from experiments.quality.scenes import Scene, scenes
from jaxbss.signal.frames import Frame

GROUPS, EACH = ("rooms", "reverb", "levels"), 4
LEVELS = (2, 4, 6, 8, 10, 12, 14, 16)  # dB
FRAMES, ITERATIONS = (4096, 8192), (3, 6, 12, 25, 50, 100)
WORTHWHILE = 0.2  # dB: a method that gains less from four times the iterations gets no more
# torchiva's IP2 is its quickest rule, but goes astray on some mixtures, so its IP runs too.
RIVALS = ("pyroomacoustics float32", "ssspy IP2", "torchiva IP2", "torchiva IP")
BASES = 2  # for all: few bases suit speech (Kitamura et al. 2016), and are quickest

Call = Callable[[np.ndarray, int], Any]  # from a mixture and a number of iterations


class Run(NamedTuple):
    library: str
    setting: str
    seconds: float  # the median over the mixtures, from waveform to waveforms
    gain: Interval
    failures: int  # mixtures that raised an error or gave NaN; they count as 0 dB


def firsts(data: Path, picture: Path | None = None) -> Iterator[Row]:
    mixtures = [one for group in GROUPS for one in scenes(data, group, "held-out", EACH)]
    runs = [run for entry in entries() for run in runs_of(*entry, mixtures)]
    if picture:
        plot(runs, picture)
    for library in dict.fromkeys(run.library for run in runs):
        own = frontier([run for run in runs if run.library == library])
        quickest = {
            f"{level} dB": next((run for run in own if run.gain.mean >= level), None)
            for level in LEVELS
        }
        for level, run in (quickest | {"its best": own[-1]}).items():
            if run is not None:
                yield {"to": level} | run._asdict() | {"gain": run.gain.plus_minus()}


def entries() -> Iterator[tuple[str, str, Call]]:
    """Each library's methods, under its fastest update rule and number type."""
    ours: dict[str, Any] = {
        "Gaussian AuxIVA": jaxbss.auxiva(model="gauss", update="ip2"),
        "ILRMA from a separated start": jaxbss.ilrma(n_basis=BASES, start="separated"),
        "auto": "auto",
    }
    for (name, method), n_fft in product(ours.items(), FRAMES):
        yield "jaxbss", f"{name}, frame {n_fft}", partial(_ours, method, n_fft)
        if name != "auto":  # traced, `separate` does not look for faulty channels, nor do the peers
            traced = jax.jit(partial(_ours, method, n_fft), static_argnums=1)
            yield "jaxbss", f"{name} under jit, frame {n_fft}", traced
    yield "jaxbss", "auto", partial(_ours, "auto", None)
    for method in ("gauss-iva", "auxiva", "ilrma", "fastmnmf"):
        for (name, peer), n_fft in product(peers(method, 2).items(), FRAMES):
            if name in RIVALS:
                library, rule = name.split()
                yield library, f"{method} {rule}, frame {n_fft}", partial(_theirs, peer, n_fft)


def _ours(method: Any, n_fft: int | None, x: np.ndarray, n_iter: int) -> jax.Array:
    return jaxbss.separate(x, RATE, method=method, n_fft=n_fft, n_iter=n_iter, ref_mic=0)


def _theirs(peer: Peer, n_fft: int, x: np.ndarray, n_iter: int) -> np.ndarray | None:
    return separated_by(peer, x, Frame(n_fft, n_fft // 4), 2, BASES, n_iter)


def runs_of(library: str, setting: str, call: Call, mixtures: Sequence[Scene]) -> Iterator[Run]:
    gained = [-np.inf] * 2
    for n_iter in ITERATIONS:
        # The median passes over the first call, which compiles.
        times, gains = np.transpose([_timed(call, one, n_iter) for one in mixtures])
        mean, failures = Interval.of(np.nan_to_num(gains)), int(np.isnan(gains).sum())
        yield Run(library, f"{setting}, {n_iter} iterations", np.median(times), mean, failures)
        if mean.mean < gained[-2] + WORTHWHILE:
            return
        gained.append(mean.mean)


def _timed(call: Call, scene: Scene, n_iter: int) -> tuple[float, float]:
    results: list[Any] = []
    spent = seconds(lambda: results.append(jax.device_get(call(scene.mixture, n_iter))))
    return spent, gain(scene, results[0])


def frontier(runs: Sequence[Run]) -> list[Run]:
    """The runs that gain more than every quicker one, the quickest first."""
    kept: list[Run] = []
    for run in sorted(runs, key=lambda run: run.seconds):
        if not kept or run.gain.mean > kept[-1].gain.mean:
            kept.append(run)
    return kept


def plot(runs: Sequence[Run], path: Path) -> None:
    figure = Figure((7, 3.6), layout="constrained")
    axes = figure.subplots()
    for library in dict.fromkeys(run.library for run in runs):
        own = frontier([run for run in runs if run.library == library])
        times, gains = [run.seconds for run in own], [run.gain.mean for run in own]
        axes.step(times, gains, "o-", where="post", markersize=3, label=library)
    axes.set(xscale="log", xlabel="seconds for 8 s of stereo", ylabel="mean SDR gained, dB")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
