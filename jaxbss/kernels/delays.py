"""Delayed frames: their covariances, filters over them, and what they predict."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.arrays import BLOCK_VALUES, VECTOR, in_blocks, namespace
from jaxbss.kernels.backend import once, tuned
from jaxbss.kernels.covariance import Parts, Vectors, filtered, packed_sums, turned
from jaxbss.kernels.numerics import einsum, loading, pad_last, total
from jaxbss.options import require_taps

WRITTEN_OUT = 64  # entries of z: a longer sum would take long to compile
BLOCK = 2 * VECTOR + 1  # bins that a CPU solves at once. A spectrum has one more than a power of 2
LANES = 2  # loops side by side: each is compiled, and four were no faster on two cores
MOST_COPIED = 2**27  # values of z that an accelerator holds at once: 1 GiB in single precision

# Real and imaginary parts.
Outputs = tuple[Float[Array, "outputs bins frames"], Float[Array, "outputs bins frames"]]


def at_lags(X: Complex[Any, "*shape frames"], lags: range) -> Complex[Any, "*shape lags frames"]:
    """`lagged` for a run of lags, on an axis of their own. NumPy's is a view, and costs no copy."""
    if namespace(X) is not np:
        return lagged(X[..., None, :], lags, -2)
    padded = pad_last(X, lags[-1], -lags[0])
    return np.lib.stride_tricks.sliding_window_view(padded, X.shape[-1], -1)[..., ::-1, :]


def lagged(X: Complex[Any, "*shape frames"], lags: Sequence[int], axis: int) -> Any:
    """X so many frames ago, for each lag in turn along `axis`. A negative lag looks ahead."""
    return namespace(X).concatenate([pad_last(X, lag, -lag) for lag in lags], axis)


class Delayed(NamedTuple):
    """z: each channel from its oldest tap to its latest, and then all channels at present.

    The taps are overlapping views of one array, which stays in the cache where copies would not.
    """

    earlier: Float[Array, "bins channels 2 frames+taps-1"]  # real and imaginary parts
    present: Float[Array, "bins channels 2 frames"]

    @classmethod
    def of(cls, earlier: Vectors, present: Vectors, n_taps: int, delay: int) -> "Delayed":
        """The latest tap is `delay` frames ago. `earlier` may be in another basis."""
        require_taps(n_taps, delay, present.shape[1])
        earlier = pad_last(earlier, delay + n_taps - 1, -delay)
        return once(cls(*(jnp.stack([z.real, z.imag], 2) for z in (earlier, present))))

    def taps(self, values: Float[Array, "*shape frames+taps-1"]) -> list[Array]:
        """The views of an array that is laid out like `earlier`."""
        n_frames = self.present.shape[-1]
        return [values[..., k : k + n_frames] for k in range(values.shape[-1] - n_frames + 1)]

    def written_out(self) -> Parts:
        earlier = jax.lax.collapse(jnp.stack(self.taps(self.earlier), 2), 1, 3)
        return jnp.concatenate([earlier, self.present], 1)

    def as_complex(self) -> Vectors:
        return jax.lax.complex(*jnp.moveaxis(self.written_out(), 2, 0))

    def earlier_power(self) -> Float[Array, "bins frames"]:
        return total(self.taps(once(power_of(self.earlier))))

    def sums_by_tap(self, weights: Float[Array, "bins frames"]) -> Float[Array, "bins k k"]:
        """Σ_t weights zzᴴ, packed. Its rows go tap by tap, which spares a copy of z."""

        def block(z: Delayed, turn: Delayed, weights: Array) -> Array:
            pieces, turns = ([*one.taps(one.earlier), one.present] for one in (z, turn))
            return packed_sums(pieces, turns, weights[:, None])[:, 0]

        size = (len(self.taps(self.earlier)) + 1) * self.present[0].size
        return in_blocks(block, size, self, once(Delayed(*map(turned, self))), weights)

    def filtered(self, w: Complex[Array, "outputs entries bins"]) -> Outputs:
        """wz."""
        if w.shape[1] > WRITTEN_OUT:
            y = filtered(jnp.moveaxis(w, -1, 0), self.as_complex()).swapaxes(0, 1)
            return y.real, y.imag
        earlier, present = (jnp.moveaxis(parts, 0, 2) for parts in self)
        return once(combined(w, [*(tap for one in earlier for tap in self.taps(one)), *present]))


def combined(w: Complex[Array, "outputs entries bins"], entries: Sequence[Any]) -> Outputs:
    """Σₖ wₖzₖ, for each zₖ as its two real planes. XLA does not vectorise complex ones."""
    real, imag = w.real[..., None], w.imag[..., None]
    terms = [(real[:, k], imag[:, k], z[0][None], z[1][None]) for k, z in enumerate(entries)]
    return total(a * c - b * d for a, b, c, d in terms), total(
        a * d + b * c for a, b, c, d in terms
    )


def power_of(parts: Parts) -> Float[Array, "bins frames"]:
    return total(jax.lax.collapse(parts, 1, 3).swapaxes(0, 1) ** 2)


def _prediction_error_by_sweep(z: Delayed, weights: Float[Array, "bins frames"]) -> Array:
    """It copies no taps, and keeps clear of LAPACK, whose batched calls can deadlock."""
    n_channels, load = z.present.shape[1], loading(weights)
    sums = once(jnp.moveaxis(z.sums_by_tap(weights), 0, -1))
    by_tap, left = hermitian.regress(hermitian.loaded(sums, load, load), n_channels)
    by_channel = by_tap.reshape(n_channels, -1, n_channels, len(weights)).swapaxes(1, 2)
    G = once(jax.lax.collapse(by_channel, 1, 3))
    w = jnp.concatenate([-G, small.identity(left).astype(G.dtype)], 1)
    return jax.lax.complex(*z.filtered(w))


@tuned(cpu=_prediction_error_by_sweep)
def prediction_error(
    z: Delayed, weights: Float[Array, "bins frames"]
) -> Complex[Array, "channels bins frames"]:
    """y = x − Gx̄ for the G that lowers Σ_t weights |y|², where z is the taps x̄ and then x.

    G = (Σ_t weights xx̄ᴴ)(Σ_t weights x̄x̄ᴴ + εI)⁻¹. The loading ε outweighs the rounding of the
    sums, so that silence and dead or copied channels give a finite G.
    """
    n_channels, entries = z.present.shape[1], z.as_complex()
    past, present = slice(-n_channels), slice(-n_channels, None)
    sums = einsum("fit,fjt->fij", entries * weights[:, None], entries.conj())
    load = loading(weights) * (jnp.trace(sums.real, axis1=1, axis2=2) + 1)
    sums += load[:, None, None] * jnp.eye(sums.shape[1], dtype=load.dtype)[None]
    G = jnp.linalg.solve(sums[:, past, past], sums[:, past, present]).conj().mT
    return entries[:, present].swapaxes(0, 1) - einsum("fmi,fit->mft", G, entries[:, past])


def _over_few_bins(
    x: Vectors, frames: Float[Array, " frames"], *, work: Callable[..., Vectors], n_taps: int
) -> Vectors:
    """A block stays in the cache through all of `work`, and its rows vectorise with no rest."""
    extra = -len(frames) % VECTOR
    padded, frames = pad_last(x, 0, extra), pad_last(frames, 0, extra)
    y = in_blocks(lambda x: work(x, frames), BLOCK_VALUES, padded, least=BLOCK, lanes=LANES)
    return y[..., : x.shape[-1]]


@tuned(cpu=_over_few_bins)
def over_bins(
    x: Vectors, frames: Float[Array, " frames"], *, work: Callable[..., Vectors], n_taps: int
) -> Vectors:
    """`work(x, frames)`, which treats each bin alone and ignores the `frames` that are 0.

    All bins go at once, unless so many taps of each would take too much memory.
    """
    most_bins = max(MOST_COPIED // ((n_taps + 1) * x[0].size), 1)
    return in_blocks(lambda x: work(x, frames), BLOCK_VALUES, x, least=most_bins)
