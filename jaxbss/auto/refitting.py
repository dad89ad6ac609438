"""A filter that spans several frames, fitted to a separation to clean it."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.dsp.transform import istft, stft
from jaxbss.linalg import small
from jaxbss.linalg.numerics import abs2, einsum, peak, sounding, tiny, total, with_sum
from jaxbss.planning.frames import exact_frame
from jaxbss.spatial.whitening import fit_whitening

REFIT_SECONDS = 0.128
LAGS = range(-2, 7)
POWER_FLOOR = 1e-3  # of the bin's mean power
RIDGE = 1e-5


@partial(jax.jit, static_argnames="sample_rate")
def refit(
    x: Float[Array, "channels samples"],
    images: Float[Array, "sources microphones samples"],
    sample_rate: float,
) -> Float[Array, "sources microphones samples"]:
    """Re-estimate sources as linear filters of the recording that span several frames.

    A demixing matrix sees one frame, so it cannot cancel echoes longer than that. This fits all
    channels at nine lags to the Wiener-masked mixture, trusting most the points that one source
    has to itself.

    Args:
        x: the recording, (channels, samples).
        images: its sources at one or more microphones, (sources, microphones, samples).
        sample_rate: in hertz.

    Returns:
        New images of the same shape and the same sum.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> images = jaxbss.separate(x, 16_000, method="auxiva", ref_mic=None)
        >>> jaxbss.auto.refit(x, images, 16_000).shape == images.shape
        True
    """
    frame, level = exact_frame(REFIT_SECONDS, sample_rate), peak(x)
    X, Y = stft(x / level, *frame), stft(images / level, *frame)
    fitted = _regress(X, total(Y), abs2(Y).sum(1))
    return with_sum(istft(fitted, *frame, length=x.shape[-1]) * level, total(images))


def _regress(
    X: Complex[Array, "channels bins frames"],
    heard: Complex[Array, "microphones bins frames"],
    power: Float[Array, "sources bins frames"],
) -> Complex[Array, "sources microphones bins frames"]:
    """The filters of X at all lags that best give each source's Wiener-masked share of `heard`."""
    frames = sounding(X)
    mean = total(power).sum(-1) / frames.sum()
    power = power / (mean + tiny(mean))[None, :, None] + POWER_FLOOR
    everything = total(power)[None]
    # Two sources have the same weights, so the second's fit is what the first's leaves.
    own = power[:1] if len(power) == 2 else power
    weights = (1 / own + 1 / jnp.maximum(everything - own, POWER_FLOOR)) * frames[None, None]
    arrays = (fit_whitening(X).apply(X), heard, own / everything, weights)
    bins = tuple(array.swapaxes(0, 1) for array in arrays)
    fitted = jax.lax.map(lambda one: _fit_bin(*one), bins, batch_size=_block(X.shape[1]))
    fitted = small.scaled(jnp.moveaxis(fitted, 0, 2), frames[None, None, None])
    return jnp.concatenate([fitted, heard[None] - fitted]) if len(power) == 2 else fitted


def _block(n_bins: int) -> int:
    """Bins to fit at once: a divisor if there is one, since a remainder is compiled apart."""
    return next((size for size in range(64, 7, -1) if n_bins % size == 0), 1)


def _fit_bin(
    whitened: Complex[Array, "channels frames"],
    heard: Complex[Array, "microphones frames"],
    masks: Float[Array, "sources frames"],
    weights: Float[Array, "sources frames"],
) -> Complex[Array, "sources microphones frames"]:
    """Weighted least squares. Complex products are slow on a CPU, so they are made of real ones."""
    n_frames = whitened.shape[-1]
    padded = jnp.pad(_parts(whitened), ((0, 0), (0, 0), (LAGS[-1], -LAGS[0])))
    lagged = jnp.concatenate([padded[..., k : k + n_frames] for k in range(len(LAGS))], 1)
    weighted = lagged[None] * weights[:, None, None]
    targets = _parts(heard)[None] * masks[:, None, None]
    gram = _inner_products(einsum("nait,bjt->abnij", weighted, lagged))
    cross = _inner_products(einsum("nait,nbrt->abnir", weighted, targets))
    identity = jnp.eye(gram.shape[-1], dtype=masks.dtype)[None]
    ridge = RIDGE * ((gram.real * identity).sum((1, 2)) / gram.shape[-1] + 1)
    filters = jnp.linalg.solve(gram + ridge[:, None, None] * identity, cross)
    fitted = einsum("anir,bit->abnrt", _parts(filters.conj()), lagged)
    return _inner_products(fitted)


def _parts(z: Complex[Array, "*a"]) -> Float[Array, "2 *a"]:
    return jnp.stack([z.real, z.imag])


def _inner_products(parts: Float[Array, "2 2 *a"]) -> Complex[Array, "*a"]:
    """Σ conj(u) v, from the sums over the products of their real and imaginary parts."""
    return jax.lax.complex(parts[0, 0] + parts[1, 1], parts[0, 1] - parts[1, 0])
