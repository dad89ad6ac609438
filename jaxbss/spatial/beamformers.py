"""Beamformers: filters w that give a source as wz, fitted to weights that say where it sounds.

z holds each bin's decorrelated channels, at one frame or several. `speech` and `noise` weigh the
frames into the source's spatial covariance Φs and that of all else, Φn.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import covariance, hermitian
from jaxbss.kernels import eigen as spectral
from jaxbss.kernels.covariance import Matrices, Vectors, covariances, divided
from jaxbss.kernels.delays import lagged
from jaxbss.kernels.numerics import averaged, epsilon, matmul, pad_last, power_floor, tiny

RIDGE = 1e-5  # of the mean eigenvalue: frames that overlap are nearly dependent
POWER_FLOOR = 3e-4  # of a bin's mean power: it bounds the weights
BLUR = 0.7

Weights = Float[Any, "bins sources frames"]
Filters = Complex[Any, "bins sources microphones entries"]
Reference = Complex[Array, "bins 1 microphones channels"]  # the rows that give those from z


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
    values, vectors = spectral.eigh(hermitian.pack(jnp.moveaxis(whitened, 0, -1)))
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
