"""The other update rules. Like `ip`, each lowers Σₙ dₙᴴUₙdₙ − log |det D|², where dₙᴴ is row n."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import matrices, passes, steps
from jaxbss.kernels.backend import tuned
from jaxbss.kernels.matrices import (
    Matrices,
    adjoint,
    congruence,
    eigh,
    inner,
    inverse,
    matmul,
    matvec,
)
from jaxbss.kernels.numerics import abs2, einsum, epsilon, loading, rsqrt, tiny
from jaxbss.kernels.passes import Covariances, Filters, Planes, Points
from jaxbss.kernels.pytree import iterate
from jaxbss.kernels.small import scaled
from jaxbss.spatial.mixture import Whitening

Rule = Callable[[Filters, Covariances], Filters]

HALVINGS, NEWTON_STEPS = 12, 3
LOUDEST = 1 / 3  # images may have ε⁻¹ᐟ³ times the mixture's energy: 23 dB in float32


@tuned(steps.iss)
def iss(D: Filters, U: Covariances) -> Filters:
    """Iterative source steering (Scheibler and Ono 2020). For each n, every row m loses vₘ row n.

        vₘ = dₘᴴUₘdₙ / dₙᴴUₘdₙ,    but vₙ = 1 − 1/√(dₙᴴUₙdₙ)

    Example:
        >>> D = np.eye(2, dtype=np.complex64)[None]
        >>> jaxbss.spatial.iss(D, np.stack([4 * D, D])).real.round(2).tolist()
        [[[0.5, 0.0], [0.0, 1.0]]]
    """
    for n in range(len(U)):
        v, scale = _leaks(D, U, D[:, n])
        D = (D - v[..., None] * D[:, None, n]).at[:, n].set(scaled(D[:, n], scale[:, n, None]))
    return D


def _leaks(D: Filters, U: Covariances, row: Array) -> tuple[Array, Float[Array, "bins rows"]]:
    """The best multiple of `row` to take from each row m of D, and 1/√(row Uₘ rowᴴ)."""
    d = jnp.broadcast_to(row.conj(), U.shape[:-1])
    Ud = matvec(U, d)
    scale = rsqrt(inner(d, Ud).real).T
    return scaled(inner(D.conj(), Ud.swapaxes(0, 1)), scale**2), scale


def ip2(D: Filters, U: Covariances) -> Filters:
    """Pairwise iterative projection (Ono 2018): the best rows n and n + 1 together, in turn.

    Example:
        >>> model = jaxbss.spatial.Demixing(update=lambda D, U: jaxbss.spatial.ip2(D, U))
    """
    size, precisions = len(U), matrices.positive_inverse(U)[0]

    def project(D: Filters, n: Array) -> tuple[Filters, None]:
        pair = jnp.array([n, (n + 1) % size], jnp.int32)
        columns = inverse(D)[0][..., pair]
        spans = [matmul(precisions[pair[k]], columns) for k in range(2)]
        first, second = (matmul(adjoint(columns), span) for span in spans)
        # The generalised eigenvectors of the two, scaled so that each dᴴUd is 1.
        whitener = matrices.inverse_root(second)
        values, vectors = eigh(congruence(whitener, first))
        h = matmul(whitener, vectors)
        larger = scaled(h[..., 0], rsqrt(values[:, :1]))
        rows = jnp.stack([matvec(spans[0], larger), matvec(spans[1], h[..., 1])], 1)
        return D.at[:, pair].set(rows.conj()), None

    turns = jnp.arange(1 if size == 2 else size, dtype=jnp.int32)
    return jax.lax.scan(project, D, turns, unroll=size == 2)[0]


def ipa(D: Filters, U: Covariances) -> Filters:
    """Iterative projection with adjustment (Scheibler 2021): IP on a row, with ISS on the rest.

    Row m loses gₘ times the row in turn. That costs aₘ|gₘ − sₘ|², where s is the ISS step, and the
    IP step then gains log gᴴCg, with g₀ = 1 and C = AᴴU₀⁻¹A for the mixing matrix A.

    Example:
        >>> model = jaxbss.spatial.Demixing(update=lambda D, U: jaxbss.spatial.ipa(D, U))
    """
    size, precisions = len(U), matrices.positive_inverse(U)[0]

    def adjust(D: Filters, n: Array) -> tuple[Filters, None]:
        # Rows are rolled so that the one in turn is the first.
        others = jnp.asarray(U)[(n + jnp.arange(1, size, dtype=jnp.int32)) % size]
        steer, scale = _leaks(D[:, 1:], others, D[:, 0])
        A = inverse(D)[0]
        column = A[..., 0] + matvec(A[..., 1:], steer)
        # In these units the cost is |y|², for g = s + y/√a.
        both = jnp.concatenate([column[..., None], scaled(A[..., 1:], scale[:, None])], -1)
        solved = matmul(precisions[n], both)
        y = _best_adjustment(matmul(adjoint(both), solved))
        column, d = (part[..., 0] + matvec(part[..., 1:], y) for part in (both, solved))
        row = scaled(d.conj(), rsqrt(inner(column, d).real)[:, None])
        rest = D[:, 1:] - (steer + scaled(y, scale))[..., None] * D[:, :1]
        return jnp.concatenate([rest, row[:, None]], 1), None

    return jax.lax.scan(adjust, D, jnp.arange(size, dtype=jnp.int32))[0]


def _best_adjustment(form: Matrices) -> Complex[Array, "bins others"]:
    """The y that lowers |y|² − log [1; y]ᴴ form [1; y] most.

    For form ∝ [1, pᴴ; p, H] it is (λ − H)⁻¹p, with λ above H's eigenvalues. Any λ beyond the best
    still does better than y = 0, so a bound on it costs no descent.
    """
    form = scaled(form, 1 / (form[:, :1, :1].real + tiny(form) ** 2))
    H = form[:, 1:, 1:]
    values, vectors = (H[..., 0].real, jnp.ones_like(H)) if H.shape[1] == 1 else eigh(H)
    p, gaps = matvec(adjoint(vectors), form[:, 1:, 0]), values[:, :1] - values
    margin = _secular_root(jnp.maximum(values.T, 0), gaps.T, abs2(p).T)
    return matvec(vectors, scaled(p, 1 / (gaps + margin[:, None])))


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


def ilrma_t(rule: Rule, D: Filters, U: Covariances) -> Filters:
    """With taps (Ikeshita et al. 2019): the best ones leave a problem in D's square part alone."""
    prediction, left = matrices.regress(U, len(U))
    square = rule(D[..., -len(U) :], left)
    taps = -matvec(prediction.mT, square.swapaxes(0, 1)).swapaxes(0, 1)
    return jnp.concatenate([taps, square], -1)


@tuned(steps.t_iss)
def t_iss(D: Filters, weights: Planes, points: Points, axes: steps.TapAxes) -> Filters:
    """ISS with taps (Nakashima et al. 2021): steer the outputs, then take each tap from them."""
    U, (n_bins, size, n_entries) = passes.covariances(weights, points), D.shape
    of_outputs = congruence(jnp.broadcast_to(D, (size, *D.shape)), U)
    # Outputs that are near copies, as of a copied channel, make these singular to rounding.
    of_outputs = scaled(of_outputs, 1 + loading(U) * matrices.identity(of_outputs.real))
    D = matmul(iss(matrices.identity(of_outputs[0]), of_outputs), D)

    def take(D: Filters, row: Array) -> tuple[Filters, None]:
        return D - _leaks(D, U, row)[0][..., None] * row[:, None], None

    n_past = n_entries - size
    rows = einsum("fmc,kj->mkfcj", axes.rows, jnp.eye(n_past // size, dtype=D.dtype))
    rows = jnp.pad(rows.reshape(n_past, n_bins, n_past), [(0, 0), (0, 0), (0, size)])
    return jax.lax.scan(take, D, rows)[0]


def on_microphones(rule: Rule, whitening: Whitening, D: Filters, U: Covariances) -> Filters:
    """A user's rule, which knows nothing of whitening, on whitened matrices."""
    U = congruence(jnp.broadcast_to(whitening.back, U.shape), U)
    # Close microphones make it singular to rounding in their own coordinates.
    U = scaled(U + adjoint(U), 0.5 + 2 * epsilon(U) * matrices.identity(U.real))
    new = jnp.asarray(rule(matmul(D, whitening.forth), U), D.dtype)
    if new.shape != D.shape:
        raise ValueError(
            f"an update rule must return D as it got it, (bins, sources, channels) = {D.shape}, "
            f"but it returned {new.shape}"
        )
    new = matmul(new, whitening.back)
    # Rounding can leave rows so alike that the images are huge, and cancel only in their sum.
    paths, rows = matmul(whitening.back, inverse(fixed := jax.lax.stop_gradient(new))[0]), fixed
    energy = (abs2(paths).sum(1) * abs2(rows).sum(2)).sum(1)
    is_sound = energy < epsilon(D) ** -LOUDEST * abs2(whitening.back).sum((1, 2))
    is_broken = ~jnp.isfinite(fixed).all((1, 2)).any()  # in every bin, which is no rounding
    return jnp.where(is_sound[:, None, None] | is_broken, new, D)
