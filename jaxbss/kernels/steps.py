"""A CPU's forms of the spatial steps. Their equations are in `spatial/`, under the same names."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.backend import FEW, each, once
from jaxbss.kernels.delays import Outputs, combined
from jaxbss.kernels.matrices import bins_first, bins_last, packed, unpacked
from jaxbss.kernels.numerics import loading, pad_last, rsqrt, tiny, total
from jaxbss.kernels.passes import (
    Covariances,
    Field,
    Filters,
    PerSource,
    Planes,
    Points,
    combination,
    field_sums,
    field_traces,
    summed,
)

Matrix = Complex[Array, "channels channels bins"]
Plane = Float[Array, "bins frames"]


def ip(D: Filters, U: Covariances) -> Filters:
    """All of U is inverted at once, and a rank-1 update keeps D⁻¹ in step with each new row."""
    precisions, _ = hermitian.inverse(packed(U))
    if len(U) == 2:
        return bins_first(_stereo_ip(bins_last(D), precisions))

    def project(mixing: Matrix, n: Array) -> tuple[Matrix, Array]:
        column = mixing[:, n]
        d = jax.lax.complex(*hermitian.matvec(precisions[n], column.real, column.imag))
        scale = rsqrt(small.real_inner(column, d))[None]
        row, column = once((small.scaled(d.conj(), scale), small.scaled(column, scale)))
        response = once(small.matmul(row[None], mixing)[0] - _one_hot(n, row))
        return mixing - column[:, None] * response[None], row

    return bins_first(_row_by_row(project, small.inverse(bins_last(D))[0])[1])


def _stereo_ip(D: Matrix, precisions: PerSource) -> Matrix:
    """A column of D⁻¹ is the other row, turned, over det D. Real numbers vectorise."""
    rows = [(row.real, row.imag) for row in D]
    for n, sign in enumerate(np.array([[[1], [-1]], [[-1], [1]]], precisions.dtype)):
        (p, q), (a, b) = rows[n], (sign * part[::-1] for part in rows[1 - n])
        real, imag = total(p * a - q * b)[None], total(p * b + q * a)[None]
        size = jax.lax.stop_gradient(1 / (real**2 + imag**2))  # it cancels in the row
        a, b = once(((a * real + b * imag) * size, (b * real - a * imag) * size))
        real, imag = hermitian.matvec(precisions[n], a, b)
        scale = rsqrt(total(a * real + b * imag))[None]
        rows[n] = once((real * scale, -imag * scale))
    return jnp.stack([jax.lax.complex(*row) for row in rows])


def iss(D: Filters, U: Covariances) -> Filters:
    return bins_first(_steered(bins_last(D), packed(U)))


def _steered(demixing: Matrix, covariances: PerSource) -> Matrix:
    def steer(demixing: Matrix, n: Array) -> tuple[Matrix, None]:
        row = demixing[n]
        d = jnp.broadcast_to(row.conj(), demixing.shape)
        ud = jax.lax.complex(*hermitian.matvec(covariances, d.real, d.imag))
        scale = rsqrt(small.real_inner(d, ud))
        leak = once(small.scaled(small.inner(demixing.conj(), ud), scale**2))
        steered = demixing - leak[:, None] * row[None]
        own = small.scaled(demixing, scale[:, None])
        return jnp.where(_one_hot(n, row)[:, None] > 0, own, steered), None

    return _row_by_row(steer, demixing)[0]


def _row_by_row(update: Callable, matrix: Matrix) -> tuple[Matrix, Array]:
    """Written out for two rows, where a loop would cost more than its work."""
    rows = jnp.arange(len(matrix), dtype=jnp.int32)
    return jax.lax.scan(update, matrix, rows, unroll=len(rows) <= 2)


def _one_hot(n: Array, like: Array) -> Float[Array, "channels 1"]:
    return (jnp.arange(len(like), dtype=jnp.int32) == n).astype(like.real.dtype)[:, None]


class TapAxes(NamedTuple):
    """T-ISS takes the taps one by one, so it depends on their basis: that of the microphones."""

    rows: Complex[Array, "bins channels channels"]  # of unit length, from the points' channels
    heard: Float[Array, "channels 3 bins frames+taps-1"]  # real part, imaginary part and power

    @classmethod
    def of(cls, rows: Array, X: Array, n_taps: int, delay: int) -> "TapAxes":
        x = pad_last(small.apply(bins_last(rows), X), delay + n_taps - 1, -delay)
        return cls(rows, once(jnp.stack([x.real, x.imag, x.real**2 + x.imag**2], 1)))


def t_iss(D: Filters, weights: Planes, points: Points, axes: TapAxes) -> Filters:
    """On the outputs themselves, so that the taps' large covariances are never made."""
    layouts: Any = points.layouts
    wide, directions = bins_last(D), once(bins_last(axes.rows))
    n_channels, n_frames = len(wide), len(layouts.frames)
    weights = once(weights * layouts.frames[None, None])
    y, noise = layouts.outputs(wide), summed(weights, lambda span: points.noise[None, :, span])
    gram = hermitian.outer(wide.real.swapaxes(0, 1), wide.imag.swapaxes(0, 1)).sum(0)
    products = hermitian.outer(y[0].swapaxes(0, 1), y[1].swapaxes(0, 1))
    covariances = field_sums(weights, products) + noise[:, None, None] * gram[None]
    # Outputs that are near copies, as of a copied channel, make these singular to rounding.
    covariances *= 1 + loading(gram) * small.identity(covariances)
    steering = once(_steered(hermitian.unpack(small.identity(gram)), covariances))
    wide = small.matmul(steering, wide)
    taps = wide[:, :-n_channels].reshape(n_channels, n_channels, -1, len(D))

    def take(state: tuple[Outputs, Array], at: Int[Array, " 2"]) -> tuple[tuple, None]:
        ((real, imag), taps), (channel, k) = state, at

        def tap(part: int, span: slice = slice(0, n_frames)) -> Array:
            start = channel, np.int32(part), np.int32(0), k + span.start
            sizes = 1, 1, len(D), span.stop - span.start
            return jax.lax.dynamic_slice(axes.heard, start, sizes, allow_negative_indices=False)[0]

        direction = directions[channel][None]
        leak = small.scaled(small.inner(direction, taps[:, :, k]), noise) + jax.lax.complex(
            summed(weights, lambda t: real[..., t] * tap(0, t) + imag[..., t] * tap(1, t)),
            summed(weights, lambda t: imag[..., t] * tap(0, t) - real[..., t] * tap(1, t)),
        )
        leak = small.scaled(leak, 1 / (summed(weights, partial(tap, 2)) + noise + tiny(noise)))
        (a, b), c, d = once((leak.real[..., None], leak.imag[..., None])), tap(0), tap(1)
        taps = taps.at[:, :, k].add(-leak[:, None] * direction)
        return ((real - a * c + b * d, imag - a * d - b * c), taps), None

    y = combined(steering, list(zip(*y, strict=True)))
    order = jnp.array(list(np.ndindex(taps.shape[1:3])), np.int32)
    taps = jax.lax.scan(take, (y, taps), order)[0][1]
    return bins_first(jnp.concatenate([jax.lax.collapse(taps, 1, 3), wide[:, -n_channels:]], 1))


def solve(G: Covariances, variances: Planes, X: Array) -> tuple[Array, Plane]:
    _, log_det, z = _solved(packed(G), variances, X)
    return jax.lax.complex(*z).swapaxes(0, 1), log_det


def slopes(G: Covariances, variances: Planes, points: Points) -> tuple[Planes, Planes]:
    G = once(packed(G))
    if G.shape[1] > 2 or len(G) > FEW:
        precision, _, z = _solved(G, variances, points.x)
        return field_traces(G, hermitian.outer(*z)), field_traces(G, precision)
    u, _, overlaps, products = _stereo(G, variances, points)
    a = each(lambda g: jnp.maximum(combination(g.reshape(4, -1), products), 0), G)
    return a, each(lambda row: combination(row, u), overlaps)


def moments(
    G: Covariances, variances: Planes, points: Points, frames: Float[Array, " frames"]
) -> tuple[Covariances, Covariances]:
    G, weights = once(packed(G)), each(lambda variance: variance * frames[None], variances)
    if G.shape[1] > 2 or len(G) > FEW:
        precision, _, z = _solved(G, variances, points.x)
        a, b = field_sums(weights, hermitian.outer(*z)), field_sums(weights, precision)
        return unpacked(a), unpacked(b)

    def sums(planes: list[Plane]) -> Float[Array, "sources planes bins"]:
        return jnp.array([[(weight * plane).sum(-1) for plane in planes] for weight in weights])

    u, adjugates, _, products = _stereo(G, variances, points)
    precisions = sums(u)[:, :, None, None] * adjugates[None]
    return unpacked(sums(products).reshape(G.shape)), unpacked(precisions.sum(1))


def _solved(G: PerSource, variances: Planes, X: Array) -> tuple[Field, Plane, tuple[Array, Array]]:
    """X̂⁻¹, log det X̂, and the two parts of z."""
    pairs = zip(jnp.moveaxis(G, -1, 1), variances, strict=True)
    model = total(g[..., None] * variance[:, None, None] for g, variance in pairs)
    (precision, log_det), x = hermitian.inverse(model), X.swapaxes(0, 1)
    return precision, log_det, once(hermitian.matvec(precision, x.real, x.imag))


def _stereo(G: PerSource, variances: Planes, points: Any) -> tuple[list, Array, Array, list]:
    """A 2 × 2 adjugate is linear, so X̂⁻¹ = Σₙ uₙ adj Gₙ, and no field need be stored.

    It gives uₙ = λₙ / det X̂, the adjugates, each tr(Gₙ adj Gₘ), and the entries of zzᴴ, packed.
    """
    adjugates = hermitian.adjugate_2x2(G)
    overlaps = (G[:, None] * adjugates[None]).sum((2, 3))
    overlaps, adjugates, sizes = once((overlaps, adjugates, hermitian.trace(G)))
    # Divided by the trace, the determinant can neither overflow nor underflow.
    scale = 1 / combination(sizes, variances)
    shares = [variance * scale for variance in variances]
    terms = (s * combination(row, variances) for s, row in zip(shares, overlaps, strict=True))
    inverse_determinant = 2 / total(terms)
    u = [share * inverse_determinant for share in shares]

    first, second = combination(adjugates[:, 0, 0], u), combination(adjugates[:, 1, 1], u)
    re = combination((adjugates[:, 0, 1] + adjugates[:, 1, 0]) / 2, u)
    im = combination((adjugates[:, 0, 1] - adjugates[:, 1, 0]) / 2, u)
    a, c, b, d = points.layouts.parts.swapaxes(0, 1)  # x = (a + ib, c + id), and then z likewise
    a, b, c, d = (
        first * a + re * c - im * d,
        first * b + re * d + im * c,
        second * c + re * a + im * b,
        second * d + re * b - im * a,
    )
    real, imag = a * c + b * d, b * c - a * d
    return u, adjugates, overlaps, [a * a + b * b, real + imag, real - imag, c * c + d * d]
