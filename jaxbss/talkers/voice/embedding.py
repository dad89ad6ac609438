"""A clip's voice as a vector, and the voice model's layers.

Convolutions over time and frequency lead into a time-delay network, as in Thienpondt, Desplanques
and Demuynck, "Integrating frequency translational invariance in TDNNs and frequency positional
information in 2D ResNets to enhance speaker verification", Interspeech 2021. The pooling is our
own: each frame gives a vector, long if it says much, and an embedding is their plain sum. So a
piece, a turn and a whole person are embedded by adding, and the network hears each frame once.

The last layer also reads the convolutions directly. Their weights are few, so what they find holds
for new voices better than what the later layers make of it.
"""

from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.kernels.arrays import cuts, map_rows
from jaxbss.kernels.numerics import abs2, matmul, pad_last, peak, unit, zero_unless_finite
from jaxbss.kernels.programs import compiled, is_traced, program
from jaxbss.signal.checks import require_finite
from jaxbss.signal.transform import analyse
from jaxbss.talkers.network.bands import N_BINS, N_FFT, SAMPLE_RATE
from jaxbss.talkers.network.masks import Weights, neighbours, normalised
from jaxbss.talkers.network.weights import read_weights
from jaxbss.talkers.options import require_speech
from jaxbss.talkers.voice.samples import SILENT, require_clip

FORMAT = 2  # it has the layout of 1, whose header `np.savez` wrote
SHIPPED = Path(__file__).with_name("weights.npz")
CHUNK = 256  # frames, with `REACH` at each end that only serve as context
N_MELS, SIZE = 96, 128  # bands in, and entries out
LOWEST, HIGHEST = 50, 7800  # hertz
PATCH = 4  # bands
N_PATCHES = N_MELS // PATCH
FINE, COARSE, TRUNK, WIDE = 32, 48, 192, 768  # channels
EARLY = N_PATCHES // 2 * COARSE  # outputs of the convolutions
STEPS = (1, 2, 3, 4)  # of the trunk's layers, in frames
LEVEL_REACH = 8  # frames to each side that set a frame's level
REACH = LEVEL_REACH + 3 + sum(STEPS)  # frames to each side on which its vector depends
FLOOR = 1e-6  # of that level


def embed_voice(
    clip: Float[ArrayLike, " samples"], sample_rate: float, weights: Weights | None = None
) -> Float[Array, " 128"]:
    """A speaker embedding: clips of one person give vectors with a high dot product.

    It uses the voice model, and works under `jit`, `vmap` and `grad`. The level does not matter,
    and pauses count for little. A second of speech gives a rough vector, and five a good one.

    Args:
        clip: one person's speech on one channel, (samples,), of 0.25 s or more.
        sample_rate: in hertz, 4000 or more. Under `jit` it must be a plain number.
        weights: the model's, as a dictionary of arrays; by default those that ship with jaxbss.

    Returns:
        A vector of unit length. Under tracing, a silent clip or one with a NaN gives zeros.

    Raises:
        ValueError: for a wrong shape or rate, a NaN, or a clip that is silent or too short.

    Example:
        >>> first, second = jaxbss.demo_recording().dry
        >>> parts = first[:64_000], first[64_000:], second
        >>> early, late, other = (jaxbss.embed_voice(clip, 16_000) for clip in parts)
        >>> bool(early @ late > early @ other + 0.3)
        True
    """
    x: Any = clip if is_traced(clip) else np.asarray(clip)
    require_clip(x, "fi", ", or use jax.vmap for a batch")
    require_speech(len(x), sample_rate)
    if not is_traced(x):
        require_finite(x[None])
        if x.min() == x.max():
            raise ValueError(SILENT)
    weights = load_voice_weights() if weights is None else weights
    return (_as_program if is_traced((x, weights)) else _embedded)(x, weights, sample_rate)


def _embedded(x: Float[Any, " samples"], weights: Weights, sample_rate: float) -> Array:
    x = zero_unless_finite(x if x.dtype == np.float64 else x.astype(np.float32))
    x = x / peak(x)
    # A frame of the same duration has the same bins at any rate, so nothing is resampled.
    hop_length = round(N_FFT / 2 * sample_rate / SAMPLE_RATE)
    power = abs2(analyse((x - x.mean()).astype(np.float32), 2 * hop_length, hop_length))
    mels = to_mels(pad_last(power.T, 0, N_BINS - len(power)).T)
    return unit(_summed(weights, mels))


_as_program = compiled("sample_rate")(_embedded)


def load_voice_weights(path: Path = SHIPPED) -> Weights:
    return read_weights(path, {1: shapes(), FORMAT: shapes()}, "voice model", "voice")


def _summed(weights: Weights, mels: Float[Any, "frames mels"]) -> Float[Array, " size"]:
    """One compiled chunk after another, so that every length shares the program."""
    stride = CHUNK - 2 * REACH
    starts = np.arange(0, len(mels), stride, dtype=np.int32)
    padded = pad_last(mels.T, REACH, starts[-1] + stride + REACH - len(mels))
    chunks = cuts(padded, starts, CHUNK).transpose(1, 2, 0)
    return jnp.asarray(map_rows(partial(_chunk_sum, jax.device_put(weights)), chunks).sum(0))


@program()
def _chunk_sum(weights: Weights, mels: Float[Array, "frames mels"]) -> Float[Array, " size"]:
    return frame_vectors(weights, mels)[REACH:-REACH].sum(0)


class Hidden(NamedTuple):
    attention: Float[Array, "frames 1"]
    late: Float[Array, "frames size"]
    early: Float[Array, "frames early"]


def shapes() -> dict[str, tuple[int, ...]]:
    """Of every weight. A layer has a matrix under its name, and a bias."""
    layers = {
        "coarsen": (2 * FINE, COARSE),
        "down": (EARLY, TRUNK),
        **{f"trunk{k}": (3 * TRUNK, TRUNK) for k in range(len(STEPS))},
        "wide": (TRUNK, WIDE),
        "vector": (WIDE, SIZE),
        "attention": (TRUNK, 1),
        "readout": (SIZE + EARLY, SIZE),
    }
    return {
        **layers,
        **{f"{name}.bias": shape[1:] for name, shape in layers.items()},
        # A convolution's bias differs by patch, which tells it where in the spectrum it is.
        "stem": (9 * PATCH, FINE),
        "stem.bias": (N_PATCHES, FINE),
        "fine": (3 * FINE, 3 * FINE),
        "fine.bias": (N_PATCHES, FINE),
        "coarse": (3 * COARSE, 3 * COARSE),
        "coarse.bias": (N_PATCHES // 2, COARSE),
    }


def to_mels(power: Float[Any, "*batch bins frames"]) -> Float[Any, "*batch frames mels"]:
    """From the bins of the speech network's frames."""
    rows = power.swapaxes(-1, -2)
    mels = matmul(rows.reshape(-1, N_BINS), _mel_filters().astype(power.dtype))
    return mels.reshape(*rows.shape[:-1], N_MELS)


def frame_vectors(
    weights: Weights, mels: Float[Array, "frames mels"]
) -> Float[Array, "frames size"]:
    """From powers every 32 ms, at about unit scale. Digital silence gives zeros."""
    attention, late, early = hidden(weights, mels)
    both = jnp.concatenate([late, early], 1)
    return attention * (matmul(both, weights["readout"]) + weights["readout.bias"][None])


def hidden(weights: Weights, mels: Float[Array, "frames mels"]) -> Hidden:
    """All but the last layer."""

    def product(name: str, x: Array) -> Array:
        return matmul(x.reshape(-1, x.shape[-1]), weights[name]).reshape(*x.shape[:-1], -1)

    def dense(name: str, x: Array) -> Array:
        return product(name, x) + weights[f"{name}.bias"][None]

    def convolved(name: str, x: Array) -> Array:
        # Adding the three frames' shares after the product takes a third of the memory.
        before, now, after = jnp.split(product(name, neighbours(x, 1, axis=1)), 3, -1)
        edge = jnp.zeros_like(now[:1])
        around = jnp.concatenate([edge, before[:-1]]) + jnp.concatenate([after[1:], edge])
        return jax.nn.relu(now + around + weights[f"{name}.bias"][None])

    x = _features(mels).reshape(len(mels), N_PATCHES, PATCH)
    x = jax.nn.relu(dense("stem", neighbours(neighbours(x, 1, axis=1), 1)))
    x += convolved("fine", x)
    x = dense("coarsen", x.reshape(-1, 2 * FINE)).reshape(len(x), -1, COARSE)
    x += convolved("coarse", x)
    early = normalised(x.reshape(len(x), -1))
    trunk = dense("down", early)
    for k, step in enumerate(STEPS):
        trunk += jax.nn.relu(dense(f"trunk{k}", neighbours(normalised(trunk), step)))
    trunk = normalised(trunk)
    attention = jax.nn.sigmoid(dense("attention", trunk)) * (mels.max(1, keepdims=True) > 0)
    return Hidden(attention, dense("vector", jax.nn.relu(dense("wide", trunk))), early)


def _features(mels: Float[Array, "frames mels"]) -> Float[Array, "frames mels"]:
    """Log powers against the level nearby, so that loud and soft talkers can follow each other."""
    width = 2 * LEVEL_REACH + 1
    level = jax.lax.reduce_window(mels.mean(1), 0.0, jax.lax.add, (width,), (1,), "SAME") / width
    return jnp.log(mels / (level[:, None] + FLOOR**2) + FLOOR) / 3 + 1.3


@cache
def _mel_filters() -> Float[np.ndarray, "bins mels"]:
    edges = np.geomspace(LOWEST + 700, HIGHEST + 700, N_MELS + 2) - 700
    hertz = np.linspace(0, SAMPLE_RATE / 2, N_BINS)
    return np.stack([np.interp(hertz, edges[k : k + 3], [0, 1, 0]) for k in range(N_MELS)], 1)
