"""The loss, and a loop that can stop and carry on."""

import json
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from experiments.network.batches import Settings, batches
from experiments.network.examples import Example
from jaxbss.source.network import layers
from jaxbss.source.network.bands import WIDTHS
from jaxbss.source.network.layers import Weights
from jaxbss.source.network.weights import save_weights

BEST_SDR = 10**-3.7  # an error this far below the talker is worth no more work
BEST_SILENCE = 10**-3.3  # likewise below the input, where no talker is wanted
IMPORTANCE = {"speech": 0.6, "joint": 0.4, "dry": 0.35, "even": 0.3, "presence": 3.0}
ABSENT = 0.4  # the weight of an example with no talker, whose decibels come cheap


def losses(weights: Weights, one: Example) -> dict[str, Float[Array, ""]]:
    """Errors in dB against the input's power, and the cross-entropy of the presence."""
    masks, presence = layers.logits(weights, one.heard, one.rest)
    speech, dry, stray = jax.nn.sigmoid(masks)
    widths = np.float32(WIDTHS)
    present = one.speech.sum() > 0
    floor = jnp.where(present, BEST_SDR * one.speech, BEST_SILENCE * one.heard).sum(0)
    floor += 1e-6 * (one.heard + one.rest).sum(0)
    whole = (one.heard + one.rest).sum(0)

    def decibels(error: Array, emphasis: Array) -> Array:
        error = jnp.maximum(error.sum(0) @ emphasis, 0) + floor @ emphasis
        return 10 * jnp.log10((error + 1e-20) / (whole @ emphasis + 1e-20))

    error = speech * (speech * one.heard - 2 * one.heard_speech) + one.speech
    added = stray * (stray * one.rest + 2 * speech * one.heard_rest - 2 * one.rest_speech)
    dry_error = dry * (dry * one.heard - 2 * one.heard_dry) + one.dry
    # SDR hardly hears the weak high bands, but words depend on them.
    even = widths * (whole / (whole.mean() + 1e-20) + 1e-4) ** -0.8
    weight = jnp.where(present, 1, ABSENT)
    return {
        "speech": weight * decibels(error, widths),
        "joint": weight * decibels(error + added, widths),
        "dry": weight * decibels(dry_error, widths),
        "even": weight * decibels(error + 0.3 * dry_error, even),
        "presence": optax.sigmoid_binary_cross_entropy(presence, one.speaking).mean(),
    }


def first_weights(seed: int) -> Weights:
    rng = np.random.default_rng(seed)

    def draw(name: str, shape: tuple[int, ...]) -> np.ndarray:
        quiet = name.endswith((".out", ".mean")) or name in ("up", "context", "masks", "slopes")
        scale = 0 if name.endswith(".bias") else (0.2 if quiet else 0.8) / np.sqrt(shape[0])
        return np.float32(scale * rng.normal(size=shape))

    return {name: draw(name, shape) for name, shape in layers.shapes().items()}


def optimiser(settings: Settings) -> optax.GradientTransformation:
    """Muon for the matrices and Adam for the rest, at a rate that rises, stays and falls."""

    def rate(step: Array) -> Array:
        rise, fall = (step + 1) / 40, (1 - step / settings.steps) / 0.7
        return settings.rate * jnp.minimum(1, jnp.minimum(rise, fall))

    def kind(name: str) -> Any:
        small = name.endswith(".bias") or name in ("slopes", "presence")
        return None if small else optax.contrib.MuonDimensionNumbers()

    muon = optax.contrib.muon(
        rate,
        ns_steps=4,
        beta=0.9,
        weight_decay=0.03,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda weights: {name: kind(name) for name in weights},
    )
    return optax.chain(optax.clip_by_global_norm(20), muon)


@jax.jit
def _add_gradient(sums: Any, weights: Weights, one: Example) -> Any:
    """One example at a time, since a batch's activations would not fit a CPU's cache."""

    def loss(weights: Weights) -> tuple[Array, dict[str, Array]]:
        parts = losses(weights, one)
        return sum(IMPORTANCE[name] * part for name, part in parts.items()), parts

    return jax.tree.map(jnp.add, sums, jax.grad(loss, has_aux=True)(weights))


@partial(jax.jit, static_argnums=0)
def _update(settings: Settings, weights: Weights, state: Any, sums: Weights) -> tuple[Weights, Any]:
    gradient = jax.tree.map(lambda total: total / settings.batch, sums)
    updates, state = optimiser(settings).update(gradient, state, weights)
    return optax.apply_updates(weights, updates), state


def train(
    speech: Sequence[np.ndarray],
    noise: Sequence[np.ndarray],
    folder: Path,
    settings: Settings,
    report: Callable[[str], None] = print,
    save_every: int = 100,
) -> None:
    """Write `weights.npz` in the folder, carrying on from its `checkpoint.npz` if it has one."""
    weights = first_weights(settings.seed)
    state, start, checkpoint = optimiser(settings).init(weights), 0, folder / "checkpoint.npz"
    if checkpoint.exists():
        start, (weights, state) = _restore(checkpoint, settings, (weights, state))
    zeros = jax.tree.map(np.zeros_like, (weights, dict.fromkeys(IMPORTANCE, np.float32(0))))
    weights, state, zeros = jax.device_put((weights, state, zeros))
    recent = []
    steps = range(start + 1, settings.steps + 1)
    stream = batches(speech, noise, settings, start, lambda: weights)
    for step, batch in zip(steps, stream, strict=False):
        sums = zeros
        for one in batch:
            sums = _add_gradient(sums, weights, one)
        weights, state = _update(settings, weights, state, sums[0])
        recent.append([float(sums[1][name]) / settings.batch for name in IMPORTANCE])
        if not np.isfinite(recent[-1]).all():
            raise FloatingPointError(f"the loss diverged at step {step}: lower --rate")
        if step % save_every == 0 or step == settings.steps:
            _store(checkpoint, settings, step, (weights, state))
            save_weights(folder / "weights.npz", weights, settings._asdict() | {"step": step})
            means = zip(IMPORTANCE, np.mean(recent, 0), strict=True)
            figures = ", ".join(f"{name} {mean:.3f}" for name, mean in means)
            report(f"step {step}, {time.process_time():.0f} s of CPU: {figures}")
            recent.clear()


def _store(path: Path, settings: Settings, step: int, tree: Any) -> None:
    unfinished = path.with_suffix(".partial.npz")
    np.savez(unfinished, *jax.tree.leaves(tree), step=step, settings=json.dumps(settings._asdict()))
    unfinished.replace(path)


def _restore(path: Path, settings: Settings, like: Any) -> tuple[int, Any]:
    structure = jax.tree.structure(like)
    with np.load(path) as stored:
        if (before := json.loads(str(stored["settings"]))) != settings._asdict():
            raise ValueError(f"{path} was made with {before}: give those, or another folder")
        leaves = [stored[f"arr_{k}"] for k in range(structure.num_leaves)]
        return int(stored["step"]), structure.unflatten(leaves)
