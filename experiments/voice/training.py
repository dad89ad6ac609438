"""The voice model's loss, and a loop that can stop and carry on.

The loss is the additive-margin softmax of Wang, Cheng, Liu and Liu, "Additive margin softmax for
face verification", IEEE Signal Processing Letters, 2018.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from experiments import optimisation
from experiments.voice import examples
from experiments.voice.examples import FRAMES, SPEEDS, Clip
from experiments.voice.readout import fitted_readout
from jaxbss.kernels.numerics import unit
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.network.weights import save_weights
from jaxbss.talkers.voice import embedding
from jaxbss.talkers.voice.embedding import FORMAT

SCALE, MARGIN = 24.0, 0.2
ROW = 4  # crops that the network hears in a row, as it hears one talker follow another
SHORTEST, LONGEST = 12, 40  # frames of the part of each crop that is also judged alone
USES = 6  # crops from each clip: making one costs more than learning from it


class Settings(NamedTuple):
    steps: int = 6000
    batch: int = 96
    rate: float = 0.004
    pool: int = 6000  # clips
    seed: int = 0


def first_weights(n_people: int, seed: int) -> Weights:
    rng, shapes = (
        np.random.default_rng(seed),
        embedding.shapes() | {"people": (n_people, embedding.SIZE)},
    )

    def draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
        scale = 0 if name.endswith(".bias") else 0.1 if name == "people" else shape[0] ** -0.5
        return np.float32(scale * rng.normal(size=shape))

    return {name: draw(name, shape) for name, shape in shapes.items() if "readout" not in name}


def batches(
    folders: Sequence, noises: Sequence[np.ndarray], settings: Settings, start: int
) -> Iterator[tuple[Clip, np.ndarray]]:
    """Crops, and a part of each, from a pool of clips in which the oldest give way to new."""
    rng = np.random.default_rng([settings.seed, start])
    pool: deque[Clip] = deque(maxlen=settings.pool)
    fresh, owed = examples.fresh_clips(rng, folders, noises), settings.pool / 6
    while True:
        owed += settings.batch / USES
        while owed > 0:
            made = next(fresh)
            pool.extend(made)
            owed -= len(made)
        chosen = rng.integers(len(pool), size=settings.batch)
        crops = [examples.cropped(rng, pool[k]) for k in chosen]
        lengths = rng.integers(SHORTEST, LONGEST + 1, (settings.batch, 1))
        since = np.arange(FRAMES) - rng.integers(FRAMES - lengths + 1)
        yield Clip(*map(np.stack, zip(*crops, strict=True))), (since >= 0) & (since < lengths)


def loss(weights: Weights, crops: Clip, parts: Array, margin: Array) -> tuple[Array, Array]:
    """The sum over one row of crops, and how many of them were known rightly."""
    attention, late, _ = embedding.hidden(weights, crops.mels.reshape(-1, embedding.N_MELS))
    vectors = attention * late
    spans = jnp.stack([jnp.ones_like(crops.speaking), parts])
    embeddings = unit((spans[..., None] * vectors.reshape(1, *parts.shape, -1)).sum(2))
    cosines = embeddings @ weights["people"].T
    is_own = jax.nn.one_hot(crops.person, cosines.shape[-1])[None]
    # Less speech earns a smaller margin, and next to none is not judged.
    amount = (spans * crops.speaking[None]).sum(-1)
    margins = margin * jnp.minimum(amount / LONGEST, 1)[..., None]
    errors = optax.softmax_cross_entropy(SCALE * (cosines - margins * is_own), is_own)
    weight = jnp.minimum(amount / (2 * SHORTEST), 1) ** 2
    return (weight * errors).sum() / 2, (cosines[0].argmax(-1) == crops.person).sum()


def optimiser(settings: Settings) -> optax.GradientTransformation:
    return optimisation.muon(settings.rate, settings.steps, 0.1, ("people", "attention"))


@partial(jax.jit, static_argnums=0)
def _step(settings: Settings, weights: Weights, state: Any, batch: Any, margin: Array) -> tuple:
    """One row at a time, since a batch's activations would not fit a CPU's cache."""

    def add(sums: Any, row: Any) -> tuple[Any, Any]:
        figures, gradient = jax.value_and_grad(loss, has_aux=True)(normal, *row, margin)
        return jax.tree.map(jnp.add, sums, gradient), figures

    normal, back = jax.vjp(lambda w: w | {"people": unit(w["people"])}, weights)
    rows = jax.tree.map(lambda part: part.reshape(-1, ROW, *part.shape[1:]), batch)
    sums, figures = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, weights), rows)
    (gradient,) = back(jax.tree.map(lambda total: total / settings.batch, sums))
    updates, state = optimiser(settings).update(gradient, state, weights)
    means = jnp.stack([figure.sum() for figure in figures]) / settings.batch
    return optax.apply_updates(weights, updates), state, means


def train(
    folders: Sequence,
    noises: Sequence[np.ndarray],
    out: Path,
    settings: Settings,
    report: Callable[[str], None] = print,
    save_every: int = 100,
) -> None:
    """Carry on from `checkpoint.npz` in `out`, if it has one, and write `weights.npz` there."""
    weights = first_weights(sum(map(len, folders)) * len(SPEEDS), settings.seed)
    first, checkpoint = (weights, optimiser(settings).init(weights)), out / "checkpoint.npz"
    start, (weights, state) = optimisation.restore(checkpoint, settings._asdict(), first)
    recent, steps = [], range(start + 1, settings.steps + 1)
    for step, batch in zip(steps, batches(folders, noises, settings, start), strict=False):
        margin = np.float32(MARGIN * min(1, 5 * step / settings.steps))
        weights, state, figures = _step(settings, weights, state, batch, margin)
        recent.append(np.asarray(figures))
        if not np.isfinite(recent[-1]).all():
            raise FloatingPointError(f"the loss diverged at step {step}: lower --rate")
        if step % save_every == 0 or step == settings.steps:
            optimisation.store(checkpoint, settings._asdict(), step, (weights, state))
            error, known = np.mean(recent, 0)
            seconds = time.process_time()
            report(f"step {step}, {seconds:.0f} s of CPU: loss {error:.3f}, {known:.1%} known")
            recent.clear()
    model = {name: part for name, part in weights.items() if name != "people"}
    model |= fitted_readout(model, folders, noises, 2 * settings.pool, settings.seed)
    save_weights(out / "weights.npz", model, settings._asdict(), FORMAT)
