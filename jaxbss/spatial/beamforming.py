"""Beamformers: `beamform`, and the filters w that give a source as wz.

z holds each bin's decorrelated channels, at one frame or several. `speech` and `noise` weigh the
frames into the source's spatial covariance Φs and that of all else, Φn.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import covariance, hermitian, small
from jaxbss.kernels.arrays import in_blocks
from jaxbss.kernels.covariance import Matrices, Vectors, covariances, divided
from jaxbss.kernels.delays import lagged
from jaxbss.kernels.lengths import resized, with_shared_frames
from jaxbss.kernels.numerics import (
    abs2,
    averaged,
    epsilon,
    matmul,
    pad_last,
    power_floor,
    tiny,
    total,
)
from jaxbss.kernels.programs import compiled
from jaxbss.options import require_choice, require_count, require_positive, require_taps
from jaxbss.signal.checks import checked_masks, require_spectrogram
from jaxbss.signal.transform import as_weights, at_unit_peak

# The options that each kind takes, with their defaults.
KINDS: dict[str, dict[str, Any]] = {
    "mvdr": {},
    "gev": {},
    "mwf": {"n_taps": 0, "delay": 1, "n_ahead": 0, "distortion_weight": 1.0},
    "wpd": {"n_taps": 5, "delay": 3},
}
# For one frame, and for several. The first is the faster the fewer its blocks, up to 64 MB each.
BLOCK_VALUES = (2**24, 2**20)
FAINTEST = 1e-32  # mean weight that is still raised to 1: below it, gradients would overflow
QUIETEST = 1e-3  # of a source's mean power in a bin: the least that WPD takes a frame to have
RIDGE = 1e-5  # of the mean eigenvalue: frames that overlap are nearly dependent
POWER_FLOOR = 3e-4  # of a bin's mean power: it bounds the weights
BLUR = 0.7

Weights = Float[Any, "bins sources frames"]
Filters = Complex[Any, "bins sources microphones entries"]
Reference = Complex[Array, "bins 1 microphones channels"]  # the rows that give those from z


def beamform(
    X: Complex[ArrayLike, "channels bins frames"],
    masks: Float[ArrayLike, "sources bins frames"],
    kind: str = "mvdr",
    ref_mic: int = 0,
    *,
    noise_masks: Float[ArrayLike, "sources bins frames"] | None = None,
    distortion_weight: ArrayLike | None = None,
    n_taps: int | None = None,
    delay: int | None = None,
    n_ahead: int | None = None,
) -> Complex[Array, "sources bins frames"]:
    """Each source through a linear filter of all channels. Works under `jit`, `vmap` and `grad`.

    In each bin a source's mask weighs the frames' xxᴴ into its spatial covariance Φs, and 1 − mask
    into that of all else, Φn. With u for the reference microphone, the filters are:

        "mvdr"   Φn⁻¹Φs u / tr(Φn⁻¹Φs)      Souden, Benesty and Affes 2010
        "gev"    the top eigenvector of Φn⁻¹Φs, normalised to pass the source as u hears it
                                            Warsitz and Haeb-Umbach 2007
        "mwf"    (Φs + μΦn)⁻¹Φs u           Doclo, Spriet, Wouters and Moonen 2007
        "wpd"    as "mvdr", with Σ x̄x̄ᴴ/λ for Φn, where x̄ also holds earlier frames and λ is the
                 masked power. It takes out late reverberation too. Nakatani and Kinoshita 2019

    Args:
        X: the mixture's spectrogram, (channels, bins, frames).
        masks: from 0 to 1, (sources, bins, frames), as `Algorithm.masks` or a network gives them.
            An axis of length 1 stands for all bins or all frames. An empty mask gives silence.
        kind: "mvdr", "gev", "mwf" or "wpd".
        ref_mic: the channel that the sources are heard at.
        noise_masks: in place of 1 − `masks`. Both may then be any weights of 0 or more, at any
            scale. Only "mwf" depends on the ratio of the two scales, which multiplies μ.
        distortion_weight: μ of "mwf", 1 by default. More takes out more noise, and more speech.
        n_taps: the earlier frames that it also sees: 0 for "mwf" and 5 for "wpd" by default.
        delay: how many frames ago the latest of those is: 1 for "mwf" and 3 for "wpd" by default.
        n_ahead: the later frames that "mwf" also sees; 0 by default.

    Returns:
        Complex, (sources, bins, frames).

    Raises:
        ValueError: for a wrong shape, a NaN, or an option that `kind` does not take.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=2048)
        >>> algo = jaxbss.cacgmm()
        >>> masks = algo.masks(algo.init(X, jax.random.key(0)), X)
        >>> y = jaxbss.istft(jaxbss.beamform(X, masks, "mwf", n_taps=3), n_fft=2048)
    """
    require_spectrogram(X)
    kind = kind.lower() if isinstance(kind, str) else kind
    given = {"n_taps": n_taps, "delay": delay, "n_ahead": n_ahead}
    lags, weight = _checked_options(kind, given | {"distortion_weight": distortion_weight}, X)
    if kind == "wpd" and noise_masks is not None:
        raise ValueError('"wpd" weighs frames by the source\'s power alone: leave out noise_masks')
    if not isinstance(ref_mic, jax.core.Tracer):
        require_count("ref_mic", np.asarray(ref_mic)[()], least=0, most=np.shape(X)[0] - 1)
    speech = checked_masks(masks, X, most=1 if noise_masks is None else None)
    noise = (
        None if noise_masks is None else checked_masks(noise_masks, X, "noise_masks", len(speech))
    )
    n_frames = np.shape(X)[-1]
    X, speech, noise = with_shared_frames(X, speech, noise)
    return resized(_beamform(X, speech, noise, ref_mic, weight, kind, lags), n_frames)


def _checked_options(kind: str, given: Mapping[str, Any], X: Any) -> tuple[tuple[int, ...], Any]:
    """The frames that the filter sees, counted back from the present one, and μ."""
    require_choice("kind", kind, KINDS)
    given = {name: value for name, value in given.items() if value is not None}
    if unused := sorted(given.keys() - KINDS[kind].keys()):
        takers = " or ".join(f'"{name}"' for name in KINDS if unused[0] in KINDS[name])
        raise ValueError(f'{unused[0]} is for kind={takers}, not "{kind}": leave it out')
    n_taps, delay, n_ahead, weight = (KINDS["mwf"] | KINDS[kind] | given).values()
    require_count("n_taps", n_taps, least=0)
    require_count("n_ahead", n_ahead, least=0)
    require_taps(n_taps + n_ahead, delay, len(X))
    require_positive("distortion_weight", weight, or_zero=True)
    return (0, *range(delay, delay + n_taps), *range(-n_ahead, 0)), weight


@compiled("kind", "lags")
def _beamform(
    X: Array,
    speech: Array,
    noise: Array | None,
    ref_mic: ArrayLike,
    weight: ArrayLike,
    kind: str,
    lags: tuple,
) -> Array:
    X, level, frames = at_unit_peak(X)
    speech, shape = as_weights(speech, frames), (len(speech), *X.shape[1:])
    noise = jnp.maximum(1 - speech, 0) if noise is None else as_weights(noise, frames)
    weights = (
        jnp.broadcast_to(part * frames[None, None], shape).swapaxes(0, 1)
        for part in (speech, noise * jnp.asarray(weight, frames.dtype))
    )
    work = partial(_beamform_bins, frames=frames, ref_mic=ref_mic, kind=kind, lags=lags)
    size = len(X) * len(lags) * max(len(X), 2 * len(speech)) * len(frames)
    Y = in_blocks(work, size, X.swapaxes(0, 1), *weights, least=BLOCK_VALUES[len(lags) > 1] // size)
    return small.scaled(Y.swapaxes(0, 1), level * frames[None, None])


def _beamform_bins(
    x: Vectors,
    speech: Weights,
    noise: Weights,
    frames: Array,
    ref_mic: ArrayLike,
    kind: str,
    lags: tuple,
) -> Complex[Array, "bins sources frames"]:
    present, factor, inverse = covariance.decorrelated(x, frames.sum())
    z, reference = lagged(present, lags, 1), factor[:, None, None, ref_mic]

    def gain(sums: Float[Array, "bins sources _"]) -> Float[Array, "bins sources 1"]:
        """To weights of about 1, which the floors are made for. No filter depends on it."""
        mean = jax.lax.stop_gradient(sums.sum(-1, keepdims=True)) / frames.sum()
        return jnp.where(mean > FAINTEST, 1 / mean, 1)

    if kind == "mwf":
        speech, noise = (part * gain(speech + noise) for part in (speech, noise))
        w = wiener(z, x[:, None, None, ref_mic], speech, noise)
        return covariance.filtered(w[:, :, 0], z)
    if kind == "wpd":
        speech *= gain(speech)
        power = speech**2 * total(abs2(x).swapaxes(0, 1))[:, None]
        speech_sums = covariances(present, speech)
        noise_sums = covariances(z, _reciprocal_power(power, frames))
    else:
        sums = covariances(z, jnp.concatenate([speech, noise], 1))
        sums = small.scaled(sums, gain(covariance.diagonal(sums) / x.shape[1])[..., None])
        speech_sums, noise_sums = jnp.split(sums, 2, 1)
    noise_sums = invertible(noise_sums)
    if kind != "wpd":  # where a mask leaves no noise, it is faint and white at the microphones
        white = matmul(inverse, inverse.conj().mT) * abs2(factor).sum((1, 2), keepdims=True)
        noise_sums += power_floor(x) * frames.sum() / x.shape[1] * white[:, None]
    w = (gev if kind == "gev" else mvdr)(speech_sums, noise_sums, reference)
    if kind == "wpd":
        return covariance.filtered(w[:, :, 0], z)
    return covariance.filtered(matmul(w[:, :, 0], inverse), x)  # or z would be computed again


def _reciprocal_power(power: Weights, frames: Float[Array, " frames"]) -> Weights:
    mean = power.sum(-1, keepdims=True) / frames.sum()
    return frames[None, None] / (power / (mean + power_floor(mean) ** 1.5) + QUIETEST)


def with_frames(X: Vectors, lags: Sequence[int], n_frames: Any) -> Vectors:
    """z, from a spectrogram with its bins first. `n_frames` counts the frames that hold sound."""
    return lagged(covariance.decorrelated(X, n_frames)[0], lags, 1)


def invertible(noise: Matrices) -> Matrices:
    """With enough on its diagonal to outweigh its rounding."""
    load = covariance.diagonal(noise).sum(-1, keepdims=True) * 4 * epsilon(noise)
    return covariance.loaded(noise, load + power_floor(noise) ** 1.5)


def mvdr(speech: Matrices, noise: Matrices, reference: Reference) -> Filters:
    """Φn⁻¹Φs / tr(Φn⁻¹Φs), which needs no steering vector.

    Souden, Benesty and Affes, "On optimal frequency-domain multichannel linear filtering for noise
    reduction", IEEE TASLP, 2010. For WPD, Φn goes on to earlier frames, where Φs is zero.
    """
    ratio = divided(pad_last(speech, 0, noise.shape[-1] - speech.shape[-1]), noise)
    trace = covariance.diagonal(ratio).sum(-1)[..., None, None]
    return (reference[..., None] * ratio[:, :, None]).sum(-2) * (1 / (trace + power_floor(trace)))


def gev(speech: Matrices, noise: Matrices, reference: Reference) -> Filters:
    """The generalised eigenvector v of the best signal-to-noise ratio, at the reference's scale.

    Warsitz and Haeb-Umbach, "Blind acoustic beamforming based on generalized eigenvalue
    decomposition", IEEE TASLP, 2007. Like theirs, the normalisation takes Φn v for the steering
    vector. It keeps the reference's gain and phase, where theirs keeps the microphones' mean gain.
    """
    factor, inverse = covariance.cholesky(noise)
    whitened = matmul(matmul(inverse, speech), inverse.conj().mT)
    values, vectors = hermitian.eigh(hermitian.pack(jnp.moveaxis(whitened, 0, -1)))
    u, ratio = jnp.moveaxis(vectors[:, :, :1], -1, 0), values[:, 0].T[..., None, None]
    steering = matmul(reference, matmul(factor, u))
    return steering * matmul(u.conj().mT, inverse) * (ratio / (ratio + power_floor(ratio)))


def wiener(
    z: Vectors,
    heard: Complex[Any, "bins #sources microphones frames"],
    speech: Weights,
    noise: Weights,
) -> Filters:
    """The multichannel Wiener filter, which minimises Σ speech |heard − wz|² + noise |wz|².

    A factor on `noise` is the speech-distortion weight of Doclo, Spriet, Wouters and Moonen,
    "Frequency-domain criterion for the speech distortion weighted multichannel Wiener filter for
    robust noise reduction", Speech Communication, 2007.
    """
    gram, cross = normal_equations(z, heard, speech, noise)
    ridge = RIDGE * (covariance.diagonal(gram).mean(-1, keepdims=True) + 1)
    return divided(cross, covariance.loaded(gram, ridge))


def normal_equations(
    z: Vectors,
    heard: Complex[Any, "bins #sources microphones frames"],
    speech: Weights,
    noise: Weights,
) -> tuple[Matrices, Filters]:
    """The G and c of `wiener`'s wG = c."""
    wanted = heard.conj() * speech[:, :, None]
    cross = matmul(wanted.reshape(len(z), -1, z.shape[-1]), z.swapaxes(1, 2)).conj()
    return covariances(z, speech + noise), cross.reshape(*wanted.shape[:3], -1)


def power_weights(own: Weights, rest: Weights, mean: Any) -> tuple[Weights, Weights]:
    """`speech` and `noise` from a guess of the source's power and the rest's. This is our own.

    They are in the ratio of a Wiener mask, but large where one side is faint. So the points that
    the source has to itself teach the filter what to pass, and its pauses what to cancel.
    """
    scale = 1 / (mean + tiny(mean))
    return 1 / (rest * scale + POWER_FLOOR), 1 / (own * scale + POWER_FLOOR)


def mask_weights(own: Weights, rest: Weights) -> tuple[Weights, Weights]:
    """`speech` and `noise` for MVDR. The masks are squared, so doubtful points count little."""
    whole = own + rest + tiny(own)
    return (own / whole) ** 2, (rest / whole) ** 2


def blurred(power: Float[Array, "sources bins frames"]) -> Float[Array, "sources bins frames"]:
    """Mostly the mean of each point's neighbours, since a guess of its own power is rough."""
    around = averaged(averaged(pad_last(power, 1, 1), 3, 1), 3)[..., 1:-1]
    return (1 - BLUR) * power + BLUR * around
