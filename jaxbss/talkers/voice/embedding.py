"""A clip's voice, as a vector."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxbss.kernels.arrays import cuts, namespace
from jaxbss.kernels.numerics import abs2, pad_last, peak, unit, zero_unless_finite
from jaxbss.kernels.programs import compiled, is_traced, program
from jaxbss.signal.checks import require_finite
from jaxbss.signal.transform import analyse
from jaxbss.talkers.network.bands import N_BINS, N_FFT, SAMPLE_RATE
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.network.weights import read_weights
from jaxbss.talkers.options import require_speech
from jaxbss.talkers.voice import layers

FORMAT = 1
SHIPPED = Path(__file__).with_name("weights.npz")
CHUNK = 256  # frames, with `layers.REACH` at each end that only serve as context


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
    if x.ndim != 1 or x.dtype.kind not in "fi":
        raise ValueError(
            f"expected real samples of one channel, (samples,), but got {x.dtype} {x.shape}: give "
            "one row, such as x[0], or use jax.vmap for a batch"
        )
    require_speech(len(x), sample_rate)
    if not is_traced(x):
        require_finite(x[None])
        if x.min() == x.max():
            raise ValueError("the clip is silent: give one in which the person speaks")
    weights = load_voice_weights() if weights is None else weights
    return (_as_program if is_traced((x, weights)) else _embedded)(x, weights, sample_rate)


def _embedded(x: Float[Any, " samples"], weights: Weights, sample_rate: float) -> Array:
    x = zero_unless_finite(x if x.dtype == np.float64 else x.astype(np.float32))
    x = x / peak(x)
    # A frame of the same duration has the same bins at any rate, so nothing is resampled.
    hop_length = round(N_FFT / 2 * sample_rate / SAMPLE_RATE)
    power = abs2(analyse((x - x.mean()).astype(np.float32), 2 * hop_length, hop_length))
    mels = layers.to_mels(pad_last(power.T, 0, N_BINS - len(power)).T)
    return unit(_summed(weights, mels))


_as_program = compiled("sample_rate")(_embedded)


def load_voice_weights(path: Path = SHIPPED) -> Weights:
    return read_weights(path, {FORMAT: layers.shapes()}, "voice model", "voice")


def _summed(weights: Weights, mels: Float[Any, "frames mels"]) -> Float[Array, " size"]:
    """One compiled chunk after another, so that every length shares the program."""
    stride = CHUNK - 2 * layers.REACH
    starts = np.arange(0, len(mels), stride, dtype=np.int32)
    padded = pad_last(mels.T, layers.REACH, starts[-1] + stride + layers.REACH - len(mels))
    chunks = cuts(padded, starts, CHUNK).transpose(1, 2, 0)
    if namespace(chunks) is np:
        weights = jax.device_put(weights)
        return jnp.asarray(np.sum([_chunk_sum(weights, chunk) for chunk in chunks], 0))
    return jax.lax.map(lambda chunk: _chunk_sum(weights, chunk), chunks).sum(0)


@program()
def _chunk_sum(weights: Weights, mels: Float[Array, "frames mels"]) -> Float[Array, " size"]:
    return layers.frame_vectors(weights, mels)[layers.REACH : -layers.REACH].sum(0)
