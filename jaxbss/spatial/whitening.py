"""The change of coordinates that makes float32 safe, and the mixture as the models see it.

Close microphones make the low bins nearly rank 1. Every spatial step is the same in any
coordinates, so the models work in those where each bin's covariance is the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.covariance import Parts
from jaxbss.kernels.delays import Delayed
from jaxbss.kernels.numerics import abs2, loading, once, peak, power_floor, sounding, total
from jaxbss.kernels.planes import Field, weighted_sums
from jaxbss.kernels.spectral import eigh
from jaxbss.observation import Observation, Support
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

    def apply(self, X: Spectrogram) -> Spectrogram:
        return small.apply(self.matrix, self.over_level(X))

    def over_level(self, X: Spectrogram) -> Spectrogram:
        """The second factor is 1. It carries the derivative, for which 1/level² would overflow."""
        fixed = jax.lax.stop_gradient(self.level)
        return small.scaled(small.scaled(X, 1 / fixed), 1 / (self.level / fixed))


class Past(NamedTuple):
    """z: the whitened channels' earlier frames, and then the present one."""

    n_taps: int
    delay: int
    z: Delayed
    stacked: tuple[Parts, Parts]  # z written out, and `turned`: worth it for sums in every step
    frames: Float[Array, " frames"]  # z counts as 0 in digital silence: nothing rings on there
    noise: Float[Array, "bins frames"]  # on the diagonal of zzᴴ
    # Steering takes the taps one by one, so it depends on their basis: that of the microphones.
    heard: Float[Array, "channels 3 bins frames+taps-1"]  # real part, imaginary part and power
    axes: Complex[Array, "channels channels bins"]  # unit rows that give `heard` from z's channels


class Mixture(NamedTuple):
    """What stays the same through all iterations."""

    whitened: Spectrogram
    heard: Spectrogram  # the same without stand-ins for empty bins: what images are made of
    products: Field  # xxᴴ, plus `noise` on the diagonal
    noise: Float[Array, "bins frames"]
    # The same again, in the layouts that are fastest for many channels. Unused ones are never made.
    parts: Float[Array, "bins twice_channels frames"]  # real parts, then imaginary
    products_by_frame: Float[Array, "bins frames entries"]
    support: Support
    first_channel_power: Float[Array, "bins frames"]
    microphones: Complex[Array, "channels channels bins"]  # from whitened channels back to them
    past: Past | None = None  # for demixing with taps

    def observation(self, n_sources: int) -> Observation:
        """For a model with no outputs of its own, the first channel stands for every source."""
        power = [self.first_channel_power] * n_sources
        return Observation.of_power(power, self.support, len(self.whitened))


def fit_whitening(X: Spectrogram) -> Whitening:
    """The principal components of each bin, strongest first, once channels have equal gain."""
    largest = peak(X)
    X = small.scaled(X, 1 / largest)
    frames = sounding(X)
    covariance = weighted_sums([frames[None] / frames.sum()], outer_products(X))[0]
    channel_power = jnp.diagonal(covariance).mean(0)
    power = jnp.where(channel_power.max() > 0, channel_power.mean(), 1)
    gain = jnp.sqrt(channel_power / power + WEAKEST_COMPONENT)
    values, vectors = eigh(covariance / (power * gain[:, None] * gain[None])[..., None])
    roots = jnp.sqrt(jnp.maximum(values, 0) + WEAKEST_COMPONENT * values[:1] + EMPTY_BIN)
    scales = gain[:, None, None] * roots[None]
    return Whitening(
        level=largest * jnp.sqrt(power),
        matrix=small.adjoint(small.scaled(vectors, 1 / scales)),
        inverse=small.scaled(vectors, scales),
        log_det=-2 * (jnp.log(roots).sum(0) + jnp.log(gain).sum()),
    )


def prepare(whitening: Whitening, X: Spectrogram) -> Mixture:
    n_channels, _, n_frames = X.shape
    scaled = whitening.over_level(X)
    frames = sounding(scaled)
    bin_power = jax.lax.stop_gradient(total(abs2(scaled)).sum(-1) / frames.sum())
    bins = audible(bin_power)

    # An empty bin has no solution, so the models get a white stand-in to work on there.
    turns = jnp.arange(n_frames, dtype=jnp.int32) % n_channels
    stand_in = (jax.nn.one_hot(turns, n_channels, dtype=frames.dtype).T * frames[None])[:, None]
    heard = whitening.apply(X)
    whitened = jnp.where((bin_power < EMPTY_BIN)[None, :, None], stand_in, heard)

    # Were it recomputed inside each product, unequal rounding would make xxᴴ indefinite.
    whitened = once(whitened)
    # Loading the data, not each solve, keeps every step a descent on one bounded objective.
    noise = once((loading(X) * total(abs2(whitened)) + power_floor(X)) * frames[None])
    products = _with_noise(whitened.swapaxes(0, 1), noise)
    by_frame = _with_noise(once(jnp.moveaxis(whitened, 0, -1))[..., None], noise[..., None])
    by_frame = by_frame.reshape(*noise.shape, -1)
    parts = jnp.concatenate([whitened.real, whitened.imag]).swapaxes(0, 1)
    support, first = Support(bins, frames), abs2(scaled[0])
    return Mixture(
        whitened, heard, products, noise, parts, by_frame, support, first, whitening.inverse
    )


def audible(power: Float[Array, " bins"]) -> Float[Array, " bins"]:
    """1 for each bin that is not faint, else 0."""
    # The mean amplitude, unlike the mean power, is not carried away by a hum or a DC offset.
    return (power >= FAINT_BIN * (power**0.5).mean() ** 2).astype(power.dtype)


def _with_noise(x: Complex[Array, "*batch m long"], noise: Float[Array, "*batch long"]) -> Array:
    products = hermitian.outer(x.real, x.imag)
    return products + small.identity(products) * noise[..., None, None, :]


def outer_products(X: Spectrogram) -> Field:
    return hermitian.outer(X.real.swapaxes(0, 1), X.imag.swapaxes(0, 1))
