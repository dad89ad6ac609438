"""The network: its layers on one chunk of frames, and its masks for a spectrogram of any length.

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

from jaxbss.kernels.arrays import cuts, map_rows, namespace
from jaxbss.kernels.numerics import matmul, peak, total
from jaxbss.kernels.programs import is_traced, program
from jaxbss.signal.windows import rise
from jaxbss.talkers.network.bands import N_BANDS, N_CUES, Bands, Cues, to_bands, to_bins

Weights = dict[str, Any]  # NumPy's arrays or JAX's
Power = Float[Array, "frames bands"]
Plane = Float[Any, "bins frames"]

CHUNK = 192  # frames
OVERLAP = CHUNK // 4
STRIDE = CHUNK - OVERLAP
PATCH = 16  # bands
N_PATCHES = N_BANDS // PATCH
TRUNK = 128  # channels
BEFORE, WITHIN, AFTER = (1,), (1, 2, 4, 8, 16, 32, 1), (2, 1)  # each layer's step in time
CONTEXT = 2  # the layer of the trunk after which the whole chunk's mean is added
N_FEATURES, N_SUMMARIES, N_MASKS = 4, 7, 5
FLOOR = 1e-7  # of the chunk's mean power


class Masks(NamedTuple):
    """All lie between 0 and 1.

    Attributes:
        speech: the gain for `heard` that gives the talker with their reverberation.
        dry: the gain for `heard` that gives the talker with the first 50 ms of it.
        stray: the gain for `rest` that gives what the filter lost of the talker. Adding that to
            the result of `speech` brings it nearer to the talker as the microphone heard them.
        plain: the share of a gentler filter's output to put in `heard` before those gains.
        guide: as `speech`, but for the guess that an MVDR beamformer is fitted to.
        presence: the probability that the talker speaks.
    """

    speech: Plane
    dry: Plane
    stray: Plane
    plain: Plane
    guide: Plane
    presence: Float[Any, " frames"]


def speech_masks(
    weights: Weights, heard: Plane, rest: Plane | None = None, cues: Cues | None = None
) -> Masks:
    """Find a talker in one output of a spatial filter. NumPy's arrays unless traced.

    Args:
        weights: from `load_weights`.
        heard: the output's power, at any level, under a Hann window of 64 ms with a hop of 16 ms:
            513 bins up to 8 kHz, with zeros in those that the recording lacks.
        rest: the power of what the filter left of the same microphone. Without it, `heard` is a
            plain microphone, and all the speech in it is wanted.
        cues: from `microphone_cues` or `beamformer_cues`.
    """
    xp = jnp if is_traced((weights, heard, rest, cues)) else np
    own = to_bands(xp.asarray(heard))
    other = xp.zeros_like(own) if rest is None else to_bands(xp.asarray(rest))
    gains, presence = band_masks(weights, own, other, cues)
    return Masks._make([*to_bins(gains), presence])


def band_masks(
    weights: Weights, heard: Bands, rest: Bands, cues: Cues | None = None
) -> tuple[Float[Any, "masks bands frames"], Float[Any, " frames"]]:
    """`speech_masks` in the network's own bands: one compiled chunk after another, cross-faded."""
    xp, n_frames = namespace(heard, rest), heard.shape[1]
    powers, weights = xp.stack([heard, rest]), jax.device_put(weights)
    cues = xp.zeros((N_CUES, *heard.shape), np.float32) if cues is None else xp.asarray(cues)
    planes = xp.concatenate([powers / peak(powers), cues], dtype=np.float32)
    # Mirrored frames fill the last chunk: silence would change its statistics.
    starts = np.arange(0, max(n_frames - OVERLAP, 1), STRIDE, dtype=np.int32)
    planes = xp.pad(planes, ((0, 0), (0, 0), (0, starts[-1] + CHUNK - n_frames)), "symmetric")

    def outputs_of(chunk: Float[Any, "planes frames bands"]) -> Float[Any, "frames outputs"]:
        if xp is np and not chunk[0].any():
            return np.zeros((CHUNK, N_MASKS * N_BANDS + 1), np.float32)
        return xp.asarray(_chunk_masks(weights, chunk))

    outputs = map_rows(outputs_of, cuts(planes, starts, CHUNK).transpose(2, 0, 3, 1))
    joined = _cross_faded(outputs)[:n_frames].T.copy()
    return joined[:-1].reshape(N_MASKS, N_BANDS, n_frames), joined[-1]


def _cross_faded(chunks: Float[Any, "chunks frames outputs"]) -> Float[Any, "all outputs"]:
    xp, fade = namespace(chunks), rise(OVERLAP)[None, :, None]
    heads, tails = chunks[:, :OVERLAP], chunks[:, STRIDE:]
    before = xp.concatenate([heads[:1], tails[:-1]])
    strides = xp.concatenate([before + fade * (heads - before), chunks[:, OVERLAP:STRIDE]], 1)
    return xp.concatenate([strides.reshape(-1, chunks.shape[2]), tails[-1]])


@program()
def _chunk_masks(
    weights: Weights, planes: Float[Array, "planes frames bands"]
) -> Float[Array, "frames outputs"]:
    masks, presence = logits(weights, planes[0], planes[1], planes[2:])
    outputs = jax.nn.sigmoid(jnp.concatenate([*masks, presence[:, None]], 1))
    return outputs * (planes[0].max(1, keepdims=True) > 0)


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


def sees_cues(weights: Weights) -> bool:
    """Weights of format 1 have no use for them."""
    return bool(np.asarray(weights["features"])[PATCH * N_FEATURES :].any())
