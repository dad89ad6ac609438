"""Iterative projection with adjustment (Scheibler 2021): IP on a row, with ISS on the rest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import hermitian, small, spectral
from jaxbss.kernels.iteration import iterate
from jaxbss.kernels.numerics import abs2, epsilon, once, tiny
from jaxbss.kernels.planes import PerSource

Matrix = Complex[Array, "channels channels bins"]

HALVINGS, NEWTON_STEPS = 12, 3


def ipa(demixing: Matrix, covariances: PerSource) -> Matrix:
    """For each row in turn: its best value, with the best multiple of it to take from the others.

    Row m loses gₘ times row 0. That costs aₘ|gₘ − sₘ|², where s is the ISS step, and the IP step
    on row 0 then gains log gᴴCg, with g₀ = 1 and C = AᴴU₀⁻¹A for the mixing matrix A.
    """
    size = len(demixing)
    precisions, _ = hermitian.inverse(covariances)

    def adjust(demixing: Matrix, n: Array) -> tuple[Matrix, None]:
        # Rows are rolled so that the one in turn is the first.
        others = covariances[(n + jnp.arange(1, size, dtype=jnp.int32)) % size]
        d = jnp.broadcast_to(demixing[:1].conj(), demixing[1:].shape)
        ud = jax.lax.complex(*hermitian.matvec(others, d.real, d.imag))
        scale = jax.lax.rsqrt(jnp.maximum(small.real_inner(d, ud), tiny(d) ** 2))
        steer = small.scaled(small.inner(demixing[1:].conj(), ud), scale**2)
        mixing = small.inverse(demixing)[0]
        column = mixing[:, 0] + small.matvec(mixing[:, 1:], steer)
        # In these units the cost is |y|², for g = s + y/√a.
        spans = once(small.scaled(mixing[:, 1:], scale[None]))
        both = once(jnp.concatenate([column[:, None], spans], 1))
        solved = once(small.matmul(hermitian.unpack(precisions[n]), both))
        y = once(_best_adjustment(once(small.matmul(small.adjoint(both), solved))))
        column = both[:, 0] + small.matvec(spans, y)
        d = solved[:, 0] + small.matvec(solved[:, 1:], y)
        norm = jax.lax.rsqrt(jnp.maximum(small.real_inner(column, d), tiny(d) ** 2))
        rest = demixing[1:] - (steer + small.scaled(y, scale))[:, None] * demixing[:1]
        return jnp.concatenate([rest, small.scaled(d.conj(), norm[None])[None]]), None

    return jax.lax.scan(adjust, demixing, jnp.arange(size, dtype=jnp.int32))[0]


def _best_adjustment(form: Matrix) -> Complex[Array, "others bins"]:
    """The y that lowers |y|² − log [1; y]ᴴ form [1; y] most.

    For form ∝ [1, pᴴ; p, H] it is (λ − H)⁻¹p, with λ above H's eigenvalues. Any λ beyond the best
    still does better than y = 0, so a bound on it costs no descent.
    """
    form = small.scaled(form, 1 / (form[:1, :1].real + tiny(form) ** 2))
    if len(form) == 2:
        values, vectors = form[1, 1:].real, jnp.ones_like(form[1:, 1:])
    else:
        values, vectors = spectral.eigh(hermitian.pack(form[1:, 1:]))
    p = once(small.matvec(small.adjoint(vectors), form[1:, 0]))
    gaps = values[:1] - values
    margin = _secular_root(jnp.maximum(values, 0), gaps, abs2(p))
    return small.matvec(vectors, small.scaled(p, 1 / (gaps + margin[None])))


def _secular_root(
    values: Float[Array, "others bins"], gaps: Array, energies: Array
) -> Float[Array, " bins"]:
    """λ less the largest eigenvalue φ, where λ = 1 + Σ |p|²(2λ − φ)/(λ − φ)²."""

    def excess(margin: Array) -> tuple[Array, Array]:
        """Falling and convex in the margin. Also minus its slope."""
        near = 1 / (gaps + margin[None])
        value = 1 - values[0] - margin + (energies * near * (2 + values * near)).sum(0)
        return value, 1 + (2 * energies * near**2 * (1 + values * near)).sum(0)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        is_low = jax.lax.stop_gradient(excess(middle)[0]) > 0
        return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

    def newton(margin: Array) -> Array:
        value, fall = excess(margin)
        return jnp.maximum(margin + value / fall, least)

    most = 1 + 2 * jnp.sqrt(jax.lax.stop_gradient(energies).sum(0))
    least = most * epsilon(most) ** 0.5
    (below, _), _ = iterate(halve, (least, most), HALVINGS)
    return iterate(newton, below, NEWTON_STEPS)[0]
