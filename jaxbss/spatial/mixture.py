"""The mixture as the spatial models see it, and the change of coordinates that makes float32 safe.

Close microphones make the low bins nearly rank 1. Our spatial steps are the same in any
coordinates, so they work in those where each bin's covariance is the identity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import matrices, passes
from jaxbss.kernels.matrices import Matrices, adjoint, bins_first, bins_last
from jaxbss.kernels.numerics import abs2, peak, sounding, total
from jaxbss.kernels.passes import Covariances, Planes, Points
from jaxbss.kernels.pytree import pytree, static
from jaxbss.kernels.small import scaled
from jaxbss.observation import Support
from jaxbss.signal.transform import Spectrogram

# These three are choices of the model, not of the type, so float32 and float64 agree on them.
FAINT_BIN = 1e-5  # of the typical bin's power: such a bin has no say in what bins share
EMPTY_BIN = 1e-12  # of the mean power: nothing but rounding is left
WEAKEST_COMPONENT = 1e-6  # of a bin's power: weaker directions are not amplified further


class Whitening(NamedTuple):
    level: Float[Array, ""]  # the mixture's root mean power
    matrix: Complex[Array, "channels channels bins"]  # applies to the mixture over its level
    inverse: Complex[Array, "channels channels bins"]
    log_det: Float[Array, " bins"]  # log |det matrix|²

    @property
    def forth(self) -> Matrices:
        """From the microphones to a model's channels, (bins, channels, channels)."""
        return bins_first(self.matrix)

    @property
    def back(self) -> Matrices:
        return bins_first(self.inverse)


@pytree
class Mixture:
    """What stays the same through all iterations. `Algorithm.prepare` makes it.

    Attributes:
        X: the spectrogram, (channels, bins, frames), scaled to unit mean power. While a model is
            fitted, a bin that holds nothing has white noise in its place.
        support: as in `Observation`.
        n_sources: how many sources are wanted.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.auxiva()
        >>> algo.prepare(algo.init(X, jax.random.key(0)), X).n_sources
        2
    """

    X: Spectrogram
    support: Support
    n_sources: int = static()
    heard: Spectrogram  # X without stand-ins
    first_channel_power: Float[Array, "bins frames"]
    whitening: Whitening
    rows: Complex[Array, "bins microphones channels"]  # to where the images are wanted
    points: Points
    taps: Any = None  # what a model with taps has prepared

    @property
    def energy(self) -> Float[Array, "bins frames"]:
        # The trace of each point's xxᴴ, with its loading.
        return total(abs2(self.X)) + len(self.X) * self.points.noise

    def covariances(self, weights: Planes) -> Covariances:
        """The mean of weights × xxᴴ over the sounding frames: (sources, bins, channels, channels).

        `weights` is (sources, bins, frames). A small loading keeps the result positive definite.
        """
        return passes.covariances(weights, self.points) / self.support.frames.sum()


def fit_whitening(X: Spectrogram) -> Whitening:
    """The principal components of each bin, strongest first, once channels have equal gain."""
    largest = peak(X)
    X = scaled(X, 1 / largest)
    frames = sounding(X)
    covariance = passes.sample_covariance(X, frames / frames.sum())
    channel_power = jnp.diagonal(covariance.real, 0, 1, 2).mean(0)
    power = jnp.where(channel_power.max() > 0, channel_power.mean(), 1)
    gain = jnp.sqrt(channel_power / power + WEAKEST_COMPONENT)
    values, vectors = matrices.eigh(scaled(covariance, 1 / (power * jnp.outer(gain, gain))[None]))
    roots = jnp.sqrt(jnp.maximum(values, 0) + WEAKEST_COMPONENT * values[:, :1] + EMPTY_BIN)
    scales = gain[None, :, None] * roots[:, None]
    return Whitening(
        level=largest * jnp.sqrt(power),
        matrix=bins_last(adjoint(scaled(vectors, 1 / scales))),
        inverse=bins_last(scaled(vectors, scales)),
        log_det=-2 * (jnp.log(roots).sum(1) + jnp.log(gain).sum()),
    )


def no_whitening(X: Spectrogram) -> Whitening:
    """The level alone, for a model that works on the microphones themselves."""
    (n_channels, n_bins, _), largest = X.shape, peak(X)
    X = scaled(X, 1 / largest)
    power = abs2(X).sum() / (n_channels * n_bins * sounding(X).sum())
    level = largest * jnp.sqrt(jnp.where(power > 0, power, 1))
    identity = jnp.tile(jnp.eye(n_channels, dtype=X.dtype)[..., None], n_bins)
    return Whitening(level, identity, identity, jnp.zeros(n_bins, level.dtype))


def prepare(whitening: Whitening, X: Spectrogram, n_sources: int) -> Mixture:
    n_channels, _, n_frames = X.shape
    # The second factor is 1. It carries the derivative, for which 1/level² would overflow.
    level = jax.lax.stop_gradient(whitening.level)
    X = scaled(scaled(X, 1 / level), 1 / (whitening.level / level))
    frames = sounding(X)
    bin_power = jax.lax.stop_gradient(total(abs2(X)).sum(-1) / frames.sum())

    # An empty bin has no solution, so the models get a white stand-in to work on there.
    turns = jnp.arange(n_frames, dtype=jnp.int32) % n_channels
    stand_in = (jax.nn.one_hot(turns, n_channels, dtype=frames.dtype).T * frames[None])[:, None]
    heard = matrices.apply(whitening.forth, X)
    points = passes.points(
        jnp.where((bin_power < EMPTY_BIN)[None, :, None], stand_in, heard), frames
    )
    support = Support(audible(bin_power), frames)
    return Mixture(
        points.x, support, n_sources, heard, abs2(X[0]), whitening, whitening.back, points
    )


def audible(power: Float[Array, " bins"]) -> Float[Array, " bins"]:
    """1 for each bin that is not faint, else 0."""
    # The mean amplitude, unlike the mean power, is not carried away by a hum or a DC offset.
    return (power >= FAINT_BIN * (power**0.5).mean() ** 2).astype(power.dtype)
