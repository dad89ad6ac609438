"""The network, on one chunk of frames.

The bands are cut into patches. Local layers treat every patch alike, so they learn from few
examples and carry over to unknown noises. Between them a trunk sees all the bands over a second,
which is what tells a voice from other sounds. Everything is a matrix product: a CPU runs those
far better than convolutions or recurrences.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbss.kernels.numerics import matmul, total
from jaxbss.talkers.network.bands import N_BANDS
from jaxbss.talkers.network.cues import N_CUES

Weights = dict[str, Any]  # NumPy's arrays or JAX's
Power = Float[Array, "frames bands"]

CHUNK = 192  # frames
PATCH = 16  # bands
N_PATCHES = N_BANDS // PATCH
TRUNK = 128  # channels
BEFORE, WITHIN, AFTER = (1,), (1, 2, 4, 8, 16, 32, 1), (2, 1)  # each layer's step in time
CONTEXT = 2  # the layer of the trunk after which the whole chunk's mean is added
N_FEATURES, N_SUMMARIES, N_MASKS = 4, 7, 5
FLOOR = 1e-7  # of the chunk's mean power


class Layout(NamedTuple):
    """The sizes in which the formats of the weights differ."""

    channels: int = 64  # of a local layer
    cues: int = N_CUES
    masks: int = N_MASKS
    slopes: int = 6 + N_CUES
    trunk: int = len(WITHIN)
    across: bool = True  # whether one local layer sees the neighbouring patches


def shapes(layout: Layout | None = None) -> dict[str, tuple[int, ...]]:
    """Of every weight. A layer has a matrix under its name, and most have a bias."""
    width, n_cues, n_masks, n_slopes, depth, across = layout or Layout()
    local = [f"before{k}" for k in range(len(BEFORE))] + [f"after{k}" for k in range(len(AFTER))]
    local += ["across"] * across
    layers = {
        "features": (PATCH * (N_FEATURES + n_cues), width),
        "down": (N_PATCHES * width, TRUNK),
        "context": (TRUNK, TRUNK),
        **{f"trunk{k}": (3 * TRUNK, TRUNK) for k in range(depth)},
        "up": (TRUNK, N_PATCHES * width),
        **{f"{name}.in": (3 * width, width) for name in local},
        **{f"{name}.out": (width, width) for name in local},
        "masks": (width, PATCH * n_masks),
        "slopes": (width, n_slopes),
        "presence": (TRUNK, 1),
    }
    return {
        **layers,
        **{f"{name}.bias": shape[1:] for name, shape in layers.items()},
        **{f"{name}.mean": (width, width) for name in local},
        **{f"{name}.place.bias": (N_PATCHES, width) for name in local},
        "summaries": (PATCH * N_SUMMARIES, width),
    }


def sees_cues(weights: Weights) -> bool:
    """Weights of format 1 have no use for them."""
    return bool(np.asarray(weights["features"])[PATCH * N_FEATURES :].any())


def logits(
    weights: Weights, heard: Power, rest: Power, cues: Float[Array, "cues frames bands"]
) -> tuple[Float[Array, "masks frames bands"], Float[Array, " frames"]]:
    """Of the masks, in the order that `Masks` has them, and of the talker's presence."""

    def dense(name: str, x: Array) -> Array:
        y = matmul(x.reshape(-1, x.shape[-1]), weights[name]) + weights[f"{name}.bias"][None]
        return y.reshape(*x.shape[:-1], -1)

    def local(name: str, x: Array, step: int, axis: int = 0) -> Array:
        steady = matmul(x.mean(0), weights[f"{name}.mean"]) + weights[f"{name}.place.bias"]
        hidden = jax.nn.relu(dense(f"{name}.in", neighbours(x, step, axis)) + steady[None])
        return x + dense(f"{name}.out", hidden)

    features, summaries = _features(heard, rest)
    x = dense("features", _patches([*features, *cues]))
    x += matmul(_patches(summaries)[0], weights["summaries"])[None]
    for k, step in enumerate(BEFORE):
        x = local(f"before{k}", x, step)

    trunk = dense("down", x.reshape(len(x), -1))
    for k, step in enumerate(WITHIN):
        trunk += jax.nn.relu(dense(f"trunk{k}", neighbours(normalised(trunk), step)))
        if k == CONTEXT:
            trunk += dense("context", normalised(trunk).mean(0, keepdims=True))
    trunk = normalised(trunk)

    x = local("across", x + dense("up", trunk).reshape(x.shape), 1, axis=1)
    for k, step in enumerate(AFTER):
        x = local(f"after{k}", x, step)

    # A Wiener gain's logit is a log ratio of powers, so those reach the output directly.
    planes = [*features[:2], *cues, *features[:2], *cues[-2:]]
    slopes = dense("slopes", x)
    terms = [slopes[..., k, None] * _patches([plane]) for k, plane in enumerate(planes)]
    direct = total(terms[:-4])
    speech, dry, stray, plain, guide = jnp.split(dense("masks", x), N_MASKS, -1)
    masks = speech + direct, dry + direct, stray, plain + total(terms[-4:]), guide + speech + direct
    return jnp.stack(masks).reshape(N_MASKS, *heard.shape), dense("presence", trunk)[:, 0]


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


def neighbours(x: Array, step: int, axis: int = 0) -> Array:
    """Each frame's channels, beside those of the frames `step` before and after."""
    padded = jnp.pad(x, [(step, step) if one == axis else (0, 0) for one in range(x.ndim)])
    before, after = (
        jax.lax.slice_in_dim(padded, k, k + x.shape[axis], 1, axis) for k in (0, 2 * step)
    )
    return jnp.concatenate([before, x, after], -1)


def normalised(x: Array) -> Array:
    return x * jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + 1e-3)
