"""The network, on one chunk of frames.

The bands are cut into patches. Local layers treat every patch alike, so they learn from few
examples and carry over to unknown noises. Between them a trunk sees all the bands over a second,
which is what tells a voice from other sounds. Everything is a matrix product: a CPU runs those
far better than convolutions or recurrences.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.linalg.numerics import matmul
from jaxbss.source.network.bands import N_BANDS

Weights = dict[str, Any]  # NumPy's arrays or JAX's
Power = Float[Array, "frames bands"]

CHUNK = 192  # frames
PATCH = 16  # bands
N_PATCHES = N_BANDS // PATCH
LOCAL, TRUNK = 48, 128  # channels
BEFORE, WITHIN, AFTER = (1,), (1, 2, 4, 8, 16), (2, 1)  # each layer's step in time
N_FEATURES, N_SUMMARIES, N_MASKS = 4, 7, 3
FLOOR = 1e-7  # of the chunk's mean power


def shapes() -> dict[str, tuple[int, ...]]:
    """Of every weight. A layer has a matrix under its name, and most have a bias."""
    local = [f"before{k}" for k in range(len(BEFORE))] + [f"after{k}" for k in range(len(AFTER))]
    layers = {
        "features": (PATCH * N_FEATURES, LOCAL),
        "down": (N_PATCHES * LOCAL, TRUNK),
        "context": (TRUNK, TRUNK),
        **{f"trunk{k}": (3 * TRUNK, TRUNK) for k in range(len(WITHIN))},
        "up": (TRUNK, N_PATCHES * LOCAL),
        **{f"{name}.in": (3 * LOCAL, LOCAL) for name in local},
        **{f"{name}.out": (LOCAL, LOCAL) for name in local},
        "masks": (LOCAL, PATCH * N_MASKS),
        "slopes": (LOCAL, 2),
        "presence": (TRUNK, 1),
    }
    return {
        **layers,
        **{f"{name}.bias": shape[1:] for name, shape in layers.items()},
        **{f"{name}.mean": (LOCAL, LOCAL) for name in local},
        **{f"{name}.place.bias": (N_PATCHES, LOCAL) for name in local},
        "summaries": (PATCH * N_SUMMARIES, LOCAL),
    }


def logits(
    weights: Weights, heard: Power, rest: Power
) -> tuple[Float[Array, "masks frames bands"], Float[Array, " frames"]]:
    """Of the masks `speech`, `dry` and `stray`, and of the talker's presence."""

    def dense(name: str, x: Array) -> Array:
        y = matmul(x.reshape(-1, x.shape[-1]), weights[name]) + weights[f"{name}.bias"][None]
        return y.reshape(*x.shape[:-1], -1)

    def local(name: str, x: Array, step: int) -> Array:
        steady = matmul(x.mean(0), weights[f"{name}.mean"]) + weights[f"{name}.place.bias"]
        hidden = jax.nn.relu(dense(f"{name}.in", _neighbours(x, step)) + steady[None])
        return x + dense(f"{name}.out", hidden)

    features, summaries = _features(heard, rest)
    x = dense("features", _patches(features))
    x += matmul(_patches(summaries)[0], weights["summaries"])[None]
    for k, step in enumerate(BEFORE):
        x = local(f"before{k}", x, step)

    trunk = dense("down", x.reshape(len(x), -1))
    for k, step in enumerate(WITHIN):
        trunk += jax.nn.relu(dense(f"trunk{k}", _neighbours(_normalised(trunk), step)))
        if k == len(WITHIN) // 2:
            trunk += dense("context", _normalised(trunk).mean(0, keepdims=True))
    trunk = _normalised(trunk)

    x += dense("up", trunk).reshape(x.shape)
    for k, step in enumerate(AFTER):
        x = local(f"after{k}", x, step)

    # A Wiener gain's logit is a log ratio of powers, so those reach the output directly.
    slopes = dense("slopes", x)
    rise, lead = (feature.reshape(len(x), N_PATCHES, PATCH) for feature in features[:2])
    direct = slopes[..., :1] * rise + slopes[..., 1:] * lead
    speech, dry, stray = jnp.split(dense("masks", x), N_MASKS, -1)
    masks = jnp.stack([speech + direct, dry + direct, stray]).reshape(N_MASKS, *heard.shape)
    return masks, dense("presence", trunk)[:, 0]


def _features(heard: Power, rest: Power) -> tuple[list[Power], list[Float[Array, "1 bands"]]]:
    """What changes from frame to frame, and what sums up the chunk; all of about unit size."""

    def mean(x: Array) -> Array:
        return x.mean(0, keepdims=True)

    def log(power: Array) -> Array:
        return jnp.log(power + FLOOR) / 2

    level = (heard + rest).mean()
    heard, rest = (power / jnp.where(level > FLOOR**2, level, 1) for power in (heard, rest))
    own, other = log(heard), log(rest)
    rise, other_rise = own - mean(own), other - mean(other)
    lead = 2 * jnp.tanh((own - other) / 3)
    smooth = heard[: len(heard) // 8 * 8].reshape(-1, 8, N_BANDS).mean(1)
    summaries = [
        mean(own) / 2 + 1,
        mean(other) / 3 + 1,
        log(mean(heard)) - mean(own) - 1,
        log(mean(rest)) - mean(other) - 1,
        log(smooth.min(0, keepdims=True)) - mean(own) + 1,
        2 * jnp.tanh((log(mean(heard)) - log(mean(rest))) / 3),
        jnp.tanh(mean(rise * other_rise)),
    ]
    return [rise, lead, other_rise, jnp.exp(own / 2)], summaries


def _patches(planes: list[Power]) -> Float[Array, "frames patches channels"]:
    return jnp.concatenate([plane.reshape(-1, N_PATCHES, PATCH) for plane in planes], -1)


def _neighbours(x: Array, step: int) -> Array:
    """Each frame's channels, beside those of the frames `step` before and after."""
    padded = jnp.pad(x, [(step, step)] + [(0, 0)] * (x.ndim - 1))
    return jnp.concatenate([padded[: -2 * step], x, padded[2 * step :]], -1)


def _normalised(x: Array) -> Array:
    return x * jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + 1e-3)
