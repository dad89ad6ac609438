"""A loop that can stop and carry on, while other processes make its scenes."""

import multiprocessing
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments import optimisation
from experiments.keeping import digest, kept
from experiments.network import scenes
from experiments.network.batches import Settings, batches
from experiments.network.losses import Losses
from experiments.network.passes import Clip, Single
from experiments.synthesis.material import Material
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.network.weights import save_weights

CANDIDATES = 10  # sets of weights that are kept along the way, for a judge to choose from
LONGEST = 80  # the norm of a chunk's gradient, which is mostly under half of that

_make_scene: Callable[[int], scenes.Scene]  # in a worker


def first_weights(start: Weights, seed: int) -> Weights:
    """Units that an older format lacks are all zero, and would stay so without a nudge."""
    rng = np.random.default_rng(seed)
    nudges = {name: rng.normal(0, 0.05 / np.sqrt(len(w)), w.shape) for name, w in start.items()}
    return {name: np.float32(np.where(w == 0, nudges[name], w)) for name, w in start.items()}


def optimiser(settings: Settings) -> optax.GradientTransformation:
    return optimisation.muon(settings.rate, settings.steps, 0.03, ("slopes", "presence"))


@partial(jax.jit, donate_argnums=0)
def add_gradient(
    sums: Weights, weights: Weights, one: Clip | Single, end_to_end: bool
) -> tuple[Weights, list[Losses]]:
    """One example at a time, since a batch's activations would not fit a CPU's cache."""

    def loss(weights: Weights) -> tuple[Any, list[Losses]]:
        passes = one.losses(weights, end_to_end)
        return sum(parts["total"].sum() for parts in passes), passes

    gradient, passes = jax.grad(loss, has_aux=True)(weights)
    # A rare clip on which MVDR is near singular must not steer the whole step.
    most = LONGEST * sum(parts["speech"].size for parts in passes)
    gradient = optax.clip_by_global_norm(most).update(gradient, optax.EmptyState())[0]
    return jax.tree.map(jnp.add, sums, gradient), passes


@partial(jax.jit, static_argnums=0)
def _update(settings: Settings, weights: Weights, state: Any, sums: Weights) -> tuple[Weights, ...]:
    """Also gives the empty sums for the next step."""
    gradient = jax.tree.map(lambda total: total / (5 * settings.batch), sums)
    updates, state = optimiser(settings).update(gradient, state, weights)
    return optax.apply_updates(weights, updates), state, jax.tree.map(jnp.zeros_like, sums)


def train(
    material: Material,
    start: Weights,
    folder: Path,
    settings: Settings,
    header: Mapping[str, Any],
    report: Callable[[str], None] = print,
    jobs: int = 0,
    save_every: int = 100,
) -> None:
    """Write `weights.npz` in the folder, carrying on from its `checkpoint.npz` if it has one.

    `header` says where the material and the first weights came from.
    """
    weights, made_with = first_weights(start, settings.seed), settings._asdict() | dict(header)
    first, checkpoint = (weights, optimiser(settings).init(weights)), folder / "checkpoint.npz"
    done, (weights, state) = optimisation.restore(checkpoint, made_with, first)
    weights, state, sums = jax.device_put((weights, state, jax.tree.map(np.zeros_like, weights)))
    recent = defaultdict(list)
    with _scenes(material, start, folder, settings, jobs) as scene:
        stream = batches(material, scene, settings, done)
        for step, batch in zip(range(done + 1, settings.steps + 1), stream, strict=False):
            for one in batch:
                sums, passes = add_gradient(sums, weights, one, settings.end_to_end)
                for name, part in (pair for parts in passes for pair in parts.items()):
                    recent[name].append(np.asarray(part).mean())
            if not np.isfinite(recent["total"][-1]):
                raise FloatingPointError(f"the loss diverged at step {step}: lower --rate")
            weights, state, sums = _update(settings, weights, state, sums)
            if step % max(settings.steps // CANDIDATES, 1) == 0:
                save_weights(folder / f"weights-{step}.npz", weights, made_with | {"step": step})
            if step % save_every == 0 or step == settings.steps:
                optimisation.store(checkpoint, made_with, step, (weights, state))
                save_weights(folder / "weights.npz", weights, made_with | {"step": step})
                figures = ", ".join(
                    f"{name} {np.mean(x):.3f}" for name, x in sorted(recent.items())
                )
                recent.clear()
                report(f"step {step}, {time.process_time():.0f} s of CPU: {figures}")


@contextmanager
def _scenes(
    material: Material, weights: Weights, folder: Path, settings: Settings, jobs: int
) -> Iterator[Callable[[int], scenes.Scene]]:
    """Each is made once and kept: when it is first wanted, or ahead of that by `jobs` workers."""
    sizes = [np.array([len(x) for x in part]) for part in (*material.voices, material.noises)]
    folder = folder / f"scenes-{digest((weights, sizes, settings.seed))}"
    make = partial(_kept_scene, material, weights, settings.seed, folder)
    if not jobs:
        yield make
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker, (make,))
    try:
        made = [pool.submit(_make_ahead, index) for index in range(settings.scenes)]
        yield lambda index: make(made[index].result())
    finally:
        pool.shutdown(cancel_futures=True)


def _kept_scene(
    material: Material, weights: Weights, seed: int, folder: Path, index: int
) -> scenes.Scene:
    return kept(folder / f"{index}.pickle", partial(scenes.scene, material, weights, seed, index))


def _start_worker(make: Callable[[int], scenes.Scene]) -> None:
    global _make_scene
    _make_scene = make


def _make_ahead(index: int) -> int:
    _make_scene(index)
    return index
