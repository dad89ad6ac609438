"""The full-rank model at every point: X̂ = Σₙ λₙGₙ, its inverse, and z = X̂⁻¹x."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels import hermitian
from jaxbss.kernels.numerics import once, total
from jaxbss.kernels.planes import FEW, Field, PerSource, Planes, combination, traces, weighted_sums
from jaxbss.spatial.whitening import Mixture, Spectrogram

Plane = Float[Array, "bins frames"]


class Solved(NamedTuple):
    precision: Field  # X̂⁻¹
    log_det: Plane
    real: Float[Array, "bins channels frames"]  # of z
    imag: Float[Array, "bins channels frames"]


def solve(G: PerSource, variances: Planes, whitened: Spectrogram) -> Solved:
    pairs = zip(jnp.moveaxis(G, -1, 1), variances, strict=True)
    model = total(g[..., None] * variance[:, None, None] for g, variance in pairs)
    precision, log_det = hermitian.inverse(model)
    x = whitened.swapaxes(0, 1)
    return Solved(precision, log_det, *once(hermitian.matvec(precision, x.real, x.imag)))


def slopes(G: PerSource, variances: Planes, mixture: Mixture) -> tuple[Planes, Planes]:
    """zᴴGₙz and tr(X̂⁻¹Gₙ) at every point."""
    return (_stereo_slopes if _is_stereo(G) else _slopes)(G, variances, mixture)


def moments(
    G: PerSource, variances: Planes, mixture: Mixture, weights: Planes
) -> tuple[PerSource, PerSource]:
    """The sums over frames of zzᴴ and of X̂⁻¹, under each source's weights."""
    return (_stereo_moments if _is_stereo(G) else _moments)(G, variances, mixture, weights)


def _slopes(G: PerSource, variances: Planes, mixture: Mixture) -> tuple[Planes, Planes]:
    solved = solve(G, variances, mixture.whitened)
    return traces(G, hermitian.outer(solved.real, solved.imag)), traces(G, solved.precision)


def _moments(
    G: PerSource, variances: Planes, mixture: Mixture, weights: Planes
) -> tuple[PerSource, PerSource]:
    solved = solve(G, variances, mixture.whitened)
    products = hermitian.outer(solved.real, solved.imag)
    return weighted_sums(weights, products), weighted_sums(weights, solved.precision)


def _is_stereo(G: PerSource) -> bool:
    return G.shape[1] == 2 and len(G) <= FEW


class _Stereo(NamedTuple):
    """A 2 × 2 adjugate is linear, so X̂⁻¹ = Σₙ uₙ adj Gₙ, and no field need be stored."""

    u: list[Plane]  # λₙ / det X̂
    adjugates: PerSource
    overlaps: Float[Array, "sources sources bins"]  # tr(Gₙ adj Gₘ)
    products: list[Plane]  # the entries of zzᴴ, packed


def _stereo(G: PerSource, variances: Planes, mixture: Mixture) -> _Stereo:
    adjugates = hermitian.adjugate_2x2(G)
    overlaps = (G[:, None] * adjugates[None]).sum((2, 3))
    overlaps, adjugates, sizes = once((overlaps, adjugates, hermitian.trace(G)))
    # Divided by the trace, the determinant can neither overflow nor underflow.
    scale = 1 / combination(sizes, variances)
    shares = [variance * scale for variance in variances]
    terms = (s * combination(row, variances) for s, row in zip(shares, overlaps, strict=True))
    inverse_determinant = 2 / total(terms)
    u = [share * inverse_determinant for share in shares]
    return _Stereo(u, adjugates, overlaps, _stereo_products(adjugates, u, mixture))


def _stereo_products(adjugates: PerSource, u: list[Plane], mixture: Mixture) -> list[Plane]:
    first, second = combination(adjugates[:, 0, 0], u), combination(adjugates[:, 1, 1], u)
    re = combination((adjugates[:, 0, 1] + adjugates[:, 1, 0]) / 2, u)
    im = combination((adjugates[:, 0, 1] - adjugates[:, 1, 0]) / 2, u)
    a, c, b, d = mixture.parts.swapaxes(0, 1)  # x = (a + ib, c + id), and then z likewise
    a, b, c, d = (
        first * a + re * c - im * d,
        first * b + re * d + im * c,
        second * c + re * a + im * b,
        second * d + re * b - im * a,
    )
    real, imag = a * c + b * d, b * c - a * d
    return [a * a + b * b, real + imag, real - imag, c * c + d * d]


def _stereo_slopes(G: PerSource, variances: Planes, mixture: Mixture) -> tuple[Planes, Planes]:
    solved = _stereo(G, variances, mixture)
    a = [jnp.maximum(combination(g.reshape(4, -1), solved.products), 0) for g in G]
    return a, [combination(row, solved.u) for row in solved.overlaps]


def _stereo_moments(
    G: PerSource, variances: Planes, mixture: Mixture, weights: Planes
) -> tuple[PerSource, PerSource]:
    def sums(planes: list[Plane]) -> Float[Array, "sources planes bins"]:
        return jnp.array([[(weight * plane).sum(-1) for plane in planes] for weight in weights])

    solved = _stereo(G, variances, mixture)
    precisions = sums(solved.u)[:, :, None, None] * solved.adjugates[None]
    return sums(solved.products).reshape(G.shape), precisions.sum(1)
