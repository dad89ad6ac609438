"""A worker's task: separate a batch of mixtures with several methods, and score the results."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxbss
from experiments.paper.methods import N_FFT, Trial, build
from experiments.paper.scenes import Scene, seed_of
from experiments.rooms import SAMPLE_RATE
from jaxbss import map_mixtures, metrics

# Scoring many estimates together shares the work on the references. One size compiles once.
SCORED_TOGETHER = 12

# The sources as the first microphone hears them, under "sources", beside any other figures.
Outputs = dict[str, Array]


class Options(NamedTuple):
    seconds: float
    iterations: int
    seed: int


class Task(NamedTuple):
    scenes: tuple[Scene, ...]
    trials: tuple[Trial, ...]
    options: Options
    batch_size: int
    own_file: Path | None


class Score(NamedTuple):
    scene: Scene
    method: str
    setting: str
    figures: dict[str, float]


def measure(task: Task) -> list[Score]:
    images = np.stack([s.images(round(task.options.seconds * SAMPLE_RATE)) for s in task.scenes])
    seeds = np.array([seed_of(s.cell, s.number, task.options.seed) for s in task.scenes], np.int32)
    results = [_run(trial, images.sum(axis=1), seeds, task) for trial in task.trials]
    scores = []
    for row, scene in enumerate(task.scenes):
        runs = [
            (trial.method, setting, {name: values[row, i] for name, values in outputs.items()})
            for trial, outputs in zip(task.trials, results, strict=True)
            for i, setting in enumerate(trial.settings)
        ]
        gains = _improvements(images[row, :, 0], [figures.pop("sources") for *_, figures in runs])
        for (method, setting, figures), gain in zip(runs, gains, strict=True):
            figures |= dict(zip(("sdri_1", "sdri_2", "siri_1", "siri_2"), gain, strict=True))
            scores.append(Score(scene, method, setting, {k: float(v) for k, v in figures.items()}))
    return scores


def _run(
    trial: Trial,
    mixtures: Float[np.ndarray, "batch channels samples"],
    seeds: np.ndarray,
    task: Task,
) -> dict[str, np.ndarray]:
    """Each output, with the leading axes (mixtures, settings)."""
    n_fft, mode, changes = N_FFT, trial.sweep, {}
    if trial.sweep == "bases":
        mode, changes = "", {"n_basis": trial.values[0]}
    elif trial.sweep == "frame":
        mode, n_fft = "", int(trial.values[0])
    if trial.sweep == "gamma":
        each = [build(trial.method, None, gamma=float(gamma)) for gamma in trial.values]
        method = jax.tree.map(lambda *leaves: jnp.array(leaves), *each)
    else:
        method = build(trial.method, task.own_file, **changes)
    if callable(method):
        sources = [np.asarray(method(x.copy(), SAMPLE_RATE), np.float32) for x in mixtures]
        if wrong := {y.shape for y in sources} - {mixtures[0].shape}:
            raise ValueError(f"{trial.method} must return {mixtures[0].shape}, not {wrong.pop()}")
        return {"sources": np.stack(sources)[:, None]}
    checkpoints = trial.values if mode == "iterations" else (task.options.iterations,)
    batch = (_filled(values, task.batch_size) for values in (mixtures, seeds))
    return jax.device_get(_separate_all(method, *batch, mode, n_fft, checkpoints))


@partial(jax.jit, static_argnums=(3, 4, 5))
def _separate_all(
    algo: jaxbss.Algorithm,
    mixtures: Float[Array, "batch channels samples"],
    seeds: Array,
    mode: str,
    n_fft: int,
    checkpoints: tuple[int, ...],
) -> Outputs:
    def separate(algo: jaxbss.Algorithm, x: Array, seed: Array) -> Outputs:
        X = jaxbss.stft(x, n_fft, n_fft // 2)

        def advance(state: jaxbss.State, _: None) -> tuple[jaxbss.State, Outputs]:
            state = jaxbss.run(algo, state, X, n_iter=checkpoints[0])
            Y = algo.images(state, X, mics=[0])[:, 0]
            outputs = {"sources": jaxbss.istft(Y, n_fft, n_fft // 2, length=x.shape[-1])}
            if mode == "iterations":
                outputs["loss"] = algo.loss(state, X) / X[0].size
            if mode == "diagnostics":
                basis, activation = algo.factors(state)
                outputs["sparseness"] = metrics.sparseness(basis).mean()
                outputs["orthogonality"] = metrics.orthogonality(basis).mean()
                outputs["uniqueness"] = metrics.uniqueness(basis, activation, abs(Y) ** 2).mean()
            return state, outputs

        return jax.lax.scan(advance, algo.init(X, jax.random.key(seed)), length=len(checkpoints))[1]

    def sweep(x: Array, seed: Array) -> Outputs:
        return {"sources": jax.vmap(separate, (0, None, None))(algo, x, seed)["sources"][:, 0]}

    return map_mixtures(sweep if mode == "gamma" else partial(separate, algo), mixtures, seeds)


def _improvements(
    references: Float[np.ndarray, "sources samples"], estimates: list[np.ndarray]
) -> Float[np.ndarray, "estimates 2*sources"]:
    """The gain in each source's SDR, then SIR. The mixture is scored once, as one more estimate."""
    stack = np.stack([np.broadcast_to(references.sum(axis=0), references.shape), *estimates])
    groups = np.split(stack, range(SCORED_TOGETHER, len(stack), SCORED_TOGETHER))
    scores = np.concatenate([_score(references, _filled(g, SCORED_TOGETHER)) for g in groups])
    return scores[1 : len(stack)] - scores[0]


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def _score(references: Array, estimates: Array) -> Float[Array, " 2*sources"]:
    return jnp.concatenate(metrics.bss_eval(references, estimates)[:2])


def _filled(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat rows up to `size`, which costs less than compiling for another."""
    return rows[np.arange(size) % len(rows)]
