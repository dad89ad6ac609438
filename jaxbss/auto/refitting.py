"""A filter that spans several frames, fitted to a separation to clean it."""

from functools import partial

from jaxtyping import Array, Complex, Float

from jaxbss.dsp.transform import analyse, synthesise
from jaxbss.linalg.arrays import jit_unless_numpy, map_rows, namespace
from jaxbss.linalg.numerics import abs2, matmul, peak, sounding, tiny, total, with_sum
from jaxbss.planning.frames import exact_frame
from jaxbss.spatial.regression import POWER_FLOOR, blurred, fit_filters, with_lags

REFIT_SECONDS = 0.128
LAGS = range(-2, 7)
BLOCK = 16  # bins that are fitted at once


@jit_unless_numpy("sample_rate")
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
    X, Y = analyse(x / level, *frame), analyse(images / level, *frame)
    fitted = _regress(X, total(Y), blurred(abs2(Y).sum(1)))
    return with_sum(synthesise(fitted, *frame, x.shape[-1]) * level, total(images))


def _regress(
    X: Complex[Array, "channels bins frames"],
    heard: Complex[Array, "microphones bins frames"],
    power: Float[Array, "sources bins frames"],
) -> Complex[Array, "sources microphones bins frames"]:
    """The filters of X at all lags that best give each source's Wiener-masked share of `heard`."""
    xp, frames, n_bins = namespace(X, heard), sounding(X), X.shape[1]

    def blocks(array: Array) -> Array:
        padded = xp.pad(array, ((0, 0), (0, -n_bins % BLOCK), (0, 0)))
        return padded.swapaxes(0, 1).reshape(-1, BLOCK, len(array), len(frames))

    fitted = map_rows(partial(_fit_bins, frames=frames), *map(blocks, (X, heard, power)))
    fitted = xp.moveaxis(fitted.reshape(-1, *fitted.shape[2:])[:n_bins], 0, 2)
    return xp.concatenate([fitted, heard[None] - fitted]) if len(power) == 2 else fitted


def _fit_bins(
    X: Complex[Array, "bins channels frames"],
    heard: Complex[Array, "bins microphones frames"],
    power: Float[Array, "bins sources frames"],
    frames: Float[Array, " frames"],
) -> Complex[Array, "bins sources microphones frames"]:
    """Weighted least squares in each bin."""
    xp, frames = namespace(X, heard), frames[None, None]
    mean = power.sum((1, 2), keepdims=True) / frames.sum()
    power = power / (mean + tiny(mean)) + POWER_FLOOR
    everything = power.sum(1, keepdims=True)
    # Two sources have the same weights, so the second's fit is what the first's leaves.
    own = power[:, :1] if power.shape[1] == 2 else power
    rest = xp.maximum(everything - own, POWER_FLOOR)
    lagged = with_lags(X, LAGS, frames.sum())
    lagged = xp.broadcast_to(lagged[:, None], (len(X), own.shape[1], *lagged.shape[1:]))
    weights = ((frames / part)[:, :, None] for part in (own, rest))
    return matmul(fit_filters(lagged, heard[:, None], *weights), lagged) * frames[None]
