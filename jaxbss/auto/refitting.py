"""A filter that spans several frames, fitted to a separation to clean it."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.linalg import small
from jaxbss.linalg.numerics import abs2, einsum, peak, tiny, total
from jaxbss.planning import exact_frame
from jaxbss.spatial.whitening import fit_whitening
from jaxbss.transform import istft, stft

REFIT_SECONDS = 0.128
LAGS = range(-2, 7)
POWER_FLOOR = 1e-3  # of the bin's mean power
RIDGE = 1e-5
BINS_AT_ONCE = 41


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
    sounding = (total(abs2(X)).max(0) > 0).astype(x.dtype)
    whitened = fit_whitening(X).apply(X)
    fit = partial(_fit_bin, sounding=sounding)
    bins = (jnp.moveaxis(whitened, 1, 0), jnp.moveaxis(Y, 2, 0))
    fitted = jax.lax.map(lambda pair: fit(*pair), bins, batch_size=BINS_AT_ONCE)
    fitted = istft(jnp.moveaxis(fitted, 0, 2), *frame, length=x.shape[-1]) * level
    return fitted + (total(images) - total(fitted))[None] / len(images)


def _fit_bin(
    whitened: Complex[Array, "channels frames"],
    images: Complex[Array, "sources microphones frames"],
    sounding: Float[Array, " frames"],
) -> Complex[Array, "sources microphones frames"]:
    power = abs2(images).sum(1)
    power = power / (power.sum() / sounding.sum() + tiny(power) ** 2) + POWER_FLOOR
    everything = total(power)[None]
    rest = jnp.maximum(everything - power, POWER_FLOOR)
    targets = small.scaled(total(images)[None], (power / everything)[:, None])
    weights = (1 / power + 1 / rest) * sounding[None]

    n_frames = whitened.shape[-1]
    padded = jnp.pad(whitened, ((0, 0), (LAGS[-1], -LAGS[0])))
    lagged = jnp.concatenate([padded[:, k : k + n_frames] for k in range(len(LAGS))])
    weighted = small.scaled(lagged.conj()[None], weights[:, None])
    gram = einsum("nit,jt->nij", weighted, lagged)
    mean = jnp.trace(gram, axis1=1, axis2=2).real / len(lagged)
    gram += (RIDGE * mean + 1e-3)[:, None, None] * jnp.eye(len(lagged), dtype=mean.dtype)[None]
    filters = jnp.linalg.solve(gram, einsum("nit,nrt->nir", weighted, targets))
    return small.scaled(einsum("nir,it->nrt", filters, lagged), sounding[None, None])
