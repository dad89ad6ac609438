"""What the training of both networks shares: the optimiser, and checkpoints."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxbss.io.archive import atomic_write


def muon(
    peak_rate: float, n_steps: int, weight_decay: float, small: Collection[str]
) -> optax.GradientTransformation:
    """Muon for the matrices, and Adam for biases and `small` ones. The rate rises, stays, falls."""

    def rate(step: Array) -> Array:
        rise, fall = (step + 1) / 40, (1 - step / n_steps) / 0.7
        return peak_rate * jnp.minimum(1, jnp.minimum(rise, fall))

    def kind(name: str) -> Any:
        is_small = name.endswith(".bias") or name in small
        return None if is_small else optax.contrib.MuonDimensionNumbers()

    steps = optax.contrib.muon(
        rate,
        ns_steps=4,
        beta=0.9,
        weight_decay=weight_decay,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda weights: {name: kind(name) for name in weights},
    )
    return optax.chain(optax.clip_by_global_norm(20), steps)


def store(path: Path, settings: dict[str, Any], step: int, tree: Any) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, *jax.tree.leaves(tree), step=step, settings=json.dumps(settings))


def restore(path: Path, settings: dict[str, Any], first: Any) -> tuple[int, Any]:
    """The step and the tree that were stored, or else 0 and `first`."""
    if not path.exists():
        return 0, first
    structure = jax.tree.structure(first)
    with np.load(path) as stored:
        if (before := json.loads(str(stored["settings"]))) != settings:
            raise ValueError(f"{path} was made with {before}: give those, or another folder")
        leaves = [stored[f"arr_{k}"] for k in range(structure.num_leaves)]
        return int(stored["step"]), structure.unflatten(leaves)
