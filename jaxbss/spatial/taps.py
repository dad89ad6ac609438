"""Demixing with taps: y = Wz, where z holds the earlier frames of all channels and then x.

W is a demixing matrix with more columns. Its last ones are D, the only ones in log |det D|.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbss.kernels import hermitian, planes, small
from jaxbss.kernels.blocks import VECTOR, in_blocks
from jaxbss.kernels.covariance import packed_sums, turned
from jaxbss.kernels.delays import Delayed, Outputs, combined, power_of
from jaxbss.kernels.numerics import abs2, loading, once, power_floor, tiny, total
from jaxbss.kernels.planes import PerSource, Planes, stack
from jaxbss.spatial.updates import Rule, iss
from jaxbss.spatial.whitening import Mixture, Past, Spectrogram

SPANS = 8  # more would take longer to compile, and be no faster

Wide = Complex[Array, "outputs entries bins"]


def with_past(mixture: Mixture, n_taps: int, delay: int) -> Mixture:
    z, frames = extended(mixture.whitened, n_taps, delay), mixture.support.frames
    # As for the present frame alone, the loading is part of the data.
    power = z.earlier_power() + power_of(z.present)
    noise = (loading(power) * power + power_floor(power)) * frames[None]
    norms = jnp.sqrt(abs2(mixture.microphones).sum(1, keepdims=True))
    axes = small.scaled(mixture.microphones, 1 / norms)
    heard = jnp.moveaxis(extended(small.apply(axes, mixture.whitened), n_taps, delay).earlier, 0, 2)
    heard = jnp.concatenate([heard, heard[:, :1] ** 2 + heard[:, 1:] ** 2], 1)
    arrays = map(once, ((parts := z.written_out(), turned(parts)), frames, noise, heard, axes))
    return mixture._replace(past=Past(n_taps, delay, z, *arrays))


def extended(X: Spectrogram, n_taps: int, delay: int) -> Delayed:
    return Delayed.of(X.swapaxes(0, 1), X.swapaxes(0, 1), n_taps, delay)


def outputs(wide: Wide, z: Delayed, frames: Float[Array, " frames"]) -> Outputs:
    real, imag = z.filtered(wide)
    return real * frames[None, None], imag * frames[None, None]


def output_power(wide: Wide, past: Past) -> Planes:
    real, imag = outputs(wide, past.z, past.frames)
    return real**2 + imag**2 + once(abs2(wide).sum(1))[..., None] * past.noise[None]


def weighted_sums(weights: Planes, past: Past) -> PerSource:
    """Σ_t weights zzᴴ, with the loading."""
    weights = stack(weights) * past.frames[None, None]
    by_bin = jnp.broadcast_to(weights, (len(weights), *past.noise.shape)).swapaxes(0, 1)
    size = len(weights) * past.stacked[0][0].size
    sums = in_blocks(lambda z, w: packed_sums([z[0]], [z[1]], w), size, past.stacked, by_bin)
    sums = jnp.moveaxis(sums, 0, -1)
    return sums + small.identity(sums) * _weighted_noise(weights, past)[:, None, None]


def project(rule: Rule, wide: Wide, covariances: PerSource) -> Wide:
    """ILRMA-T (Ikeshita et al. 2019): the best taps leave a problem in D alone, for `rule`."""
    prediction, left = hermitian.regress(covariances, len(wide))
    demixing = rule(wide[:, -len(wide) :], left)
    return jnp.concatenate([-small.matmul(demixing[:, None], prediction)[:, 0], demixing], 1)


def steer(wide: Wide, weights: Planes, past: Past) -> Wide:
    """T-ISS (Nakashima et al. 2021): steer the outputs, then take each tap from them in turn."""
    n_channels, n_frames = len(wide), len(past.frames)
    weights = once(stack(weights) * (past.frames / past.frames.sum())[None, None])
    y, noise = outputs(wide, past.z, past.frames), _weighted_noise(weights, past)
    gram = hermitian.outer(wide.real.swapaxes(0, 1), wide.imag.swapaxes(0, 1)).sum(0)
    products = hermitian.outer(y[0].swapaxes(0, 1), y[1].swapaxes(0, 1))
    covariances = planes.weighted_sums(weights, products) + noise[:, None, None] * gram[None]
    # Outputs that are near copies, as of a copied channel, make these singular to rounding.
    covariances *= 1 + loading(gram) * small.identity(covariances)
    steering = once(iss(hermitian.unpack(small.identity(gram)), covariances))
    wide = small.matmul(steering, wide)
    taps = wide[:, :-n_channels].reshape(n_channels, n_channels, past.n_taps, -1)

    def take(state: tuple[Outputs, Array], at: Int[Array, " 2"]) -> tuple[tuple, None]:
        ((real, imag), taps), (channel, k) = state, at

        def tap(part: int, span: slice = slice(0, n_frames)) -> Array:
            start = channel, np.int32(part), np.int32(0), k + span.start
            sizes = 1, 1, len(past.noise), span.stop - span.start
            return jax.lax.dynamic_slice(past.heard, start, sizes, allow_negative_indices=False)[0]

        direction = past.axes[channel][None]
        leak = small.scaled(small.inner(direction, taps[:, :, k]), noise) + jax.lax.complex(
            _summed(weights, lambda t: real[..., t] * tap(0, t) + imag[..., t] * tap(1, t)),
            _summed(weights, lambda t: imag[..., t] * tap(0, t) - real[..., t] * tap(1, t)),
        )
        leak = small.scaled(leak, 1 / (_summed(weights, partial(tap, 2)) + noise + tiny(noise)))
        (a, b), c, d = once((leak.real[..., None], leak.imag[..., None])), tap(0), tap(1)
        taps = taps.at[:, :, k].add(-leak[:, None] * direction)
        return ((real - a * c + b * d, imag - a * d - b * c), taps), None

    y = combined(steering, list(zip(*y, strict=True)))
    order = jnp.array(list(np.ndindex(n_channels, past.n_taps)), np.int32)
    taps = jax.lax.scan(take, (y, taps), order)[0][1]
    return jnp.concatenate([jax.lax.collapse(taps, 1, 3), wide[:, -n_channels:]], 1)


def _weighted_noise(weights: Array, past: Past) -> Float[Array, "outputs bins"]:
    return _summed(weights, lambda span: past.noise[None, :, span])


def _summed(weights: Array, terms: Callable[[slice], Array]) -> Float[Array, "outputs bins"]:
    """Σ_t weights terms. XLA would store every term first, so spans are added as they are made."""
    n_frames = weights.shape[-1]
    width = VECTOR * -(-n_frames // (VECTOR * SPANS))
    spans = [slice(start, min(start + width, n_frames)) for start in range(0, n_frames, width)]
    parts = [weights[..., span] * terms(span) for span in spans]
    whole, rest = parts[: n_frames // width], parts[n_frames // width :]
    return total(part.sum(-1) for part in (*([once(total(whole))] if whole else []), *rest))
