"""Least-squares fits of filtered references to estimates, accurate in float32.

The delayed copies of music or band-limited audio are nearly parallel: the usual normal equations
have condition numbers up to 1e15. So we never form them. A lattice recursion first replaces each
reference's delays by filters whose outputs are orthonormal. What is left to solve is only the
overlap between different references, which is mild.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Complex, Float, Int32

from jaxbss.metrics.grid import TAPS, Grid

# In units of the type's epsilon. Both only matter for references that are linearly dependent.
_NODE_LOADING = 4
_GRAM_LOADING = 400
# The search ends when a step removes less than this share of what is left.
_TOLERANCE = 1e-6
_MAX_STEPS = 100


class _Search(NamedTuple):
    """Preconditioned conjugate gradients, with the residual kept as a signal."""

    response: Complex[Array, "sources estimates bins"]
    residual: Complex[Array, "estimates bins"]
    correlation: Float[Array, "sources taps estimates"]
    direction: Float[Array, "sources taps estimates"]
    slope: Float[Array, " estimates"]
    improving: Bool[Array, ""]
    steps: Int32[Array, ""]


def fit_filters(
    grid: Grid,
    references: Complex[Array, "sources bins"],
    estimates: Complex[Array, "estimates bins"],
) -> tuple[Complex[Array, "sources estimates bins"], Complex[Array, "sources estimates bins"]]:
    """The responses that fit each estimate best: from each reference alone, and from all."""
    cross_power = grid.gather(references.conj()[:, None] * references[None])
    filters = [
        _orthonormal_filters(power, grid.delay) for power in jnp.diagonal(cross_power).real.T
    ]
    solve = _overlap_solver(filters, cross_power)

    def correlate(signals: Array) -> Float[Array, "sources taps estimates"]:
        at_nodes = grid.gather(references.conj()[:, None] * signals)
        return _products(filters, _planes(at_nodes).mT)

    def respond(weights: Array) -> Complex[Array, "sources estimates bins"]:
        at_nodes = _products(weights.mT, filters)
        return grid.interpolate(_complex(at_nodes))

    def descend(search: _Search) -> _Search:
        direction = solve(search.correlation)
        slope = (direction * search.correlation).sum(axis=(0, 1))
        direction = direction + _ratio(slope, search.slope)[None, None] * search.direction
        response = respond(direction)
        change = (response * references[:, None]).sum(axis=0)
        overlap = inner(change, search.residual)
        step = _ratio(overlap, inner(change, change))
        residual = search.residual - step[:, None] * change
        return _Search(
            response=search.response + step[None, :, None] * response,
            residual=residual,
            correlation=correlate(residual[None]),
            direction=direction,
            slope=slope,
            improving=(step * overlap > _TOLERANCE * inner(residual, residual)).any(),
            steps=search.steps + 1,
        )

    correlation = correlate(estimates[None])
    alone = respond(correlation)
    # Rounding leaves the filters not quite orthonormal, so fit once more what they missed.
    alone += respond(correlate(estimates[None] - alone * references[:, None]))
    start = _Search(
        response=jnp.zeros_like(alone),
        residual=estimates,
        correlation=correlation,
        direction=jnp.zeros_like(correlation),
        slope=jnp.zeros_like(correlation[0, 0]),
        improving=jnp.array(True),
        steps=jnp.int32(0),
    )
    end = jax.lax.while_loop(lambda s: s.improving & (s.steps < _MAX_STEPS), descend, start)
    return alone, end.response


def inner(a: Complex[Array, "*batch bins"], b: Complex[Array, "*batch bins"]) -> Array:
    """The inner product of two real signals, from their spectra."""
    return (a.real * b.real + a.imag * b.imag).sum(axis=-1)


def _products(left: Iterable[Array], right: Iterable[Array]) -> Array:
    """One plain matrix product for each source: on a CPU a batched one is half as fast."""
    return jnp.stack([_dot(a, b) for a, b in zip(left, right, strict=True)])


def _ratio(numerator: Array, denominator: Array) -> Array:
    return jnp.where(denominator > 0, numerator / denominator, 0)


def _orthonormal_filters(
    power: Float[Array, " nodes"], delay: Complex[np.ndarray, " nodes"]
) -> Float[Array, "taps 2*nodes"]:
    """The backward prediction-error filters of each order, scaled to outputs of unit energy."""
    power = jnp.where(power.any(), power, 1)  # any filters serve a silent reference
    power = jnp.tile(power + _NODE_LOADING * jnp.finfo(power.dtype).eps * jnp.abs(power), 2)

    def raise_order(errors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        forward, backward = errors
        delayed = _multiply(delay, backward)
        energy = (power * backward * backward).sum()
        reflection = (power * forward * delayed).sum() / energy
        scale = jax.lax.rsqrt(energy)
        errors = scale * (forward - reflection * delayed), scale * (delayed - reflection * forward)
        return errors, scale * backward

    unit = _planes(jnp.ones_like(delay))
    return jax.lax.scan(raise_order, (unit, unit), length=TAPS)[1]


def _overlap_solver(
    filters: list[Float[Array, "taps 2*nodes"]],
    cross_power: Complex[Array, "sources sources nodes"],
) -> Callable[[Float[Array, "sources taps estimates"]], Float[Array, "sources taps estimates"]]:
    """The inverse, nearly, of the matrix of inner products of all the filtered references.

    Its diagonal blocks are identities, so the first reference is eliminated at no cost.
    """
    if len(filters) == 1:
        return lambda correlation: correlation

    def block(row: int, column: int) -> Float[Array, "taps taps"]:
        if column >= row:
            return jnp.zeros((TAPS, TAPS), filters[0].dtype)
        weighted = jax.vmap(_multiply, (None, 0))(cross_power[row, column], filters[column])
        return _dot(filters[row], weighted.T)

    others = range(1, len(filters))
    with_first = jnp.concatenate([block(row, 0) for row in others])
    among_others = jnp.block([[block(row, column) for column in others] for row in others])
    factor = _factorise_plus_identity(among_others - _dot(with_first, with_first.T))

    def solve(correlation: Array) -> Array:
        first, rest = correlation[0], correlation[1:].reshape(len(factor), -1)
        rest = cho_solve((factor, True), rest - _dot(with_first, first))
        return jnp.concatenate([first - _dot(rest.T, with_first).T, rest]).reshape(
            correlation.shape
        )

    return solve


def _factorise_plus_identity(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's factor, with as much more on the diagonal as it takes to have one."""

    def factorise(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        loading = attempt[1]
        matrix = lower + (1 + loading) * jnp.eye(len(lower), dtype=lower.dtype)
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False), 16 * loading

    least = jnp.array(_GRAM_LOADING * jnp.finfo(lower.dtype).eps, lower.dtype)
    return jax.lax.while_loop(
        lambda attempt: jnp.isnan(attempt[0][-1, -1]) & (attempt[1] < 1e3),
        factorise,
        (jnp.full_like(lower, jnp.nan), least),
    )[0]


def _dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")


def _multiply(
    factor: Complex[Array | np.ndarray, " nodes"], planes: Float[Array, " 2*nodes"]
) -> Float[Array, " 2*nodes"]:
    (a, b), (c, d) = (factor.real, factor.imag), jnp.split(planes, 2)
    return jnp.concatenate([a * c - b * d, a * d + b * c])


def _planes(values: Complex[Array, "*batch nodes"]) -> Float[Array, "*batch 2*nodes"]:
    """Real parts, then imaginary: a dot product of these is the real inner product."""
    return jnp.concatenate([values.real, values.imag], axis=-1)


def _complex(planes: Float[Array, "*batch 2*nodes"]) -> Complex[Array, "*batch nodes"]:
    return jax.lax.complex(*jnp.split(planes, 2, axis=-1))
