"""The network on a spectrogram of any length: one compiled chunk after another, cross-faded."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbss.kernels.arrays import cuts, in_threads, namespace
from jaxbss.kernels.backend import once
from jaxbss.kernels.numerics import peak
from jaxbss.kernels.programs import is_traced, program
from jaxbss.signal.windows import rise
from jaxbss.talkers.network.bands import N_BANDS, N_BINS, to_bands, to_bins
from jaxbss.talkers.network.cues import N_CUES, Bands, Cues
from jaxbss.talkers.network.layers import CHUNK, N_MASKS, Weights, logits
from jaxbss.talkers.network.migration import migrated

OVERLAP = CHUNK // 4
STRIDE = CHUNK - OVERLAP

Plane = Float[Any, "bins frames"]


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
    if heard.ndim != 2 or len(heard) != N_BINS or not heard.size or heard.dtype.kind == "c":
        raise ValueError(
            f"expected powers, ({N_BINS} bins, frames), but got {heard.dtype} {heard.shape}: "
            "give abs(stft(x, 1024, 256)) ** 2 of a signal at 16 kHz"
        )
    if rest is not None and (rest.shape != heard.shape or rest.dtype.kind == "c"):
        raise ValueError(f"rest must be powers, {heard.shape}, but got {rest.dtype} {rest.shape}")
    xp = jnp if is_traced((weights, heard, rest, cues)) else np
    own = to_bands(xp.asarray(heard))
    other = xp.zeros_like(own) if rest is None else to_bands(xp.asarray(rest))
    gains, presence = band_masks(weights, own, other, cues)
    speech, dry, stray, plain, guide = to_bins(gains)
    return Masks(speech, dry, stray, plain, guide, presence)


def band_masks(
    weights: Weights, heard: Bands, rest: Bands, cues: Cues | None = None
) -> tuple[Float[Any, "masks bands frames"], Float[Any, " frames"]]:
    """`speech_masks` in the network's own bands."""
    xp, n_frames = namespace(heard, rest), heard.shape[1]
    powers, weights = xp.stack([heard, rest]), migrated(weights)
    cues = xp.zeros((N_CUES, *heard.shape), np.float32) if cues is None else xp.asarray(cues)
    planes = xp.concatenate([powers / peak(powers), cues], dtype=np.float32)
    # Mirrored frames fill the last chunk: silence would change its statistics.
    n_chunks = max(1, -(-(n_frames - OVERLAP) // STRIDE))
    margins = (0, 0), (0, 0), (0, n_chunks * STRIDE + OVERLAP - n_frames)
    planes, starts = (
        xp.pad(planes, margins, "symmetric"),
        STRIDE * np.arange(n_chunks, dtype=np.int32),
    )
    if xp is np:
        on_device = partial(_chunk_masks, jax.device_put(weights))
        silence = np.zeros((N_MASKS * N_BANDS + 1, CHUNK), np.float32)

        def chunk(start: int) -> np.ndarray:
            part = planes[..., start : start + CHUNK]
            return np.asarray(on_device(part)) if part[0].any() else silence

        outputs = np.stack(in_threads(chunk, starts), 1)
    else:
        chunks = jnp.moveaxis(cuts(planes, starts, CHUNK), 2, 0)
        outputs = jax.lax.map(partial(_chunk_masks, weights), chunks).swapaxes(0, 1)
    joined = _cross_faded(outputs)[:, :n_frames]
    return joined[:-1].reshape(N_MASKS, N_BANDS, n_frames), joined[-1]


@program()
def _chunk_masks(
    weights: Weights, planes: Float[Array, "planes bands frames"]
) -> Float[Array, "outputs frames"]:
    planes = once(planes.mT)
    masks, presence = logits(weights, planes[0], planes[1], planes[2:])
    outputs = jax.nn.sigmoid(jnp.concatenate([*masks, presence[:, None]], 1))
    return once(outputs * (planes[0].max(1, keepdims=True) > 0)).T


def _cross_faded(chunks: Float[Any, "outputs chunks frames"]) -> Float[Any, "outputs all"]:
    xp, fade = namespace(chunks), rise(OVERLAP)[None, None]
    heads, tails = chunks[..., :OVERLAP], chunks[..., STRIDE:]
    before = xp.concatenate([heads[:, :1], tails[:, :-1]], 1)
    strides = xp.concatenate([before + fade * (heads - before), chunks[..., OVERLAP:STRIDE]], 2)
    return xp.concatenate([strides.reshape(len(chunks), -1), tails[:, -1]], 1)
