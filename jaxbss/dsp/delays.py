"""Delayed frames, and the weighted least squares that predict a frame from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.linalg.numerics import einsum, matmul, once, pad_last
from jaxbss.planning.options import require_taps


def delayed(
    X: Complex[Array, "channels bins frames"], n_taps: int, delay: int
) -> Complex[Array, "channels*taps bins frames"]:
    """Each channel `delay + n_taps - 1` frames ago, and so on to `delay` frames ago."""
    require_taps(n_taps, delay, len(X))
    padded, n_frames = pad_last(X, delay + n_taps - 1, 0), X.shape[-1]
    taps = jnp.stack([padded[..., tap : tap + n_frames] for tap in range(n_taps)], 1)
    return jax.lax.collapse(taps, 0, 2)


class Stacked(NamedTuple):
    """A long vector z at every point, as the two operands of real matrix products.

    Packed, zzᴴ is the real part of (1 − i)zzᴴ, which halves the arithmetic of its sums.
    """

    turned: Float[Array, "bins entries 2 frames"]  # (1 − i)z: its real and imaginary parts
    by_frame: Float[Array, "bins twice_frames entries"]  # z: real parts, then imaginary

    @classmethod
    def of(cls, z: Complex[Array, "entries bins frames"]) -> "Stacked":
        real, imag = z.real.swapaxes(0, 1), z.imag.swapaxes(0, 1)
        by_frame = jnp.concatenate([real, imag], -1).mT
        return once(cls(jnp.stack([real + imag, imag - real], 2), by_frame))

    def sums(self, weights: Float[Array, "bins sets frames"]) -> Float[Array, "bins sets k k"]:
        """Σ_t weights zzᴴ, packed."""
        n_bins, size = self.turned.shape[:2]
        weighted = once(self.turned[:, None] * weights[:, :, None, None])
        rows = weighted.reshape(n_bins, -1, self.by_frame.shape[1])
        return einsum("fit,ftj->fij", rows, self.by_frame).reshape(n_bins, -1, size, size)

    def filtered(self, w: Complex[Array, "bins outputs entries"]) -> tuple[Array, Array]:
        """The real and imaginary parts of wz, each (bins, outputs, frames)."""
        plus, minus = (w.real + w.imag) / 2, (w.real - w.imag) / 2
        rows = jnp.concatenate([jnp.stack([minus, -plus], -1), jnp.stack([plus, minus], -1)], 1)
        parts = einsum(
            "fnk,fkt->fnt", jax.lax.collapse(rows, 2), jax.lax.collapse(self.turned, 1, 3)
        )
        return parts[:, : w.shape[1]], parts[:, w.shape[1] :]


def regress(
    sums: Float[Array, "*batch k k"], n_present: int
) -> tuple[Complex[Array, "*batch present past"], Complex[Array, "*batch present present"]]:
    """The best prediction of z's last entries from the others, and the covariance that it leaves.

    `sums` is a packed, positive definite Σ zzᴴ. The second result is a product of Cholesky factors,
    so it stays positive where subtracting the predicted part would not.
    """
    matrix = jax.lax.complex(sums + sums.mT, sums - sums.mT) * 0.5
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    past, present = slice(-n_present), slice(-n_present, None)
    prediction = jax.lax.linalg.triangular_solve(
        factor[..., past, past], factor[..., present, past], lower=True
    )
    left = factor[..., present, present]
    return prediction, matmul(left, left.conj().mT)
