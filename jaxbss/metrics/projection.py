"""BSS Eval's energies from fits of filtered references to estimates, accurate in float32.

The delayed copies of music or band-limited audio are nearly parallel: the usual normal equations
have condition numbers up to 1e15. So we never form them. A lattice recursion first replaces each
reference's delays by filters whose outputs are orthonormal. What is left to solve is only the
overlap between different references, which is mild.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Int32

from jaxbss.kernels.numerics import epsilon, matmul, pad_last, total

TAPS = 512
_NODES_PER_TAP = 6
# In units of the type's epsilon. Both only matter for references that are linearly dependent.
_NODE_LOADING = 4
_GRAM_LOADING = 400
# The search ends when a step removes less than this share of what is left.
_TOLERANCE = 1e-6
_MAX_STEPS = 100

Energies = Float[Any, "3 2 sources estimates"]  # above and below in SDR, SIR and SAR
Responses = Complex[Array, "sources estimates bins"]
Weights = Float[Array, "sources taps estimates"]  # of the orthonormal filters


def energies(
    references: Float[Array, "sources samples"],
    estimates: Float[Array, "estimates samples"],
    taps: int = TAPS,
) -> Energies:
    grid = Grid.for_signals(references.shape[-1], references.dtype, taps)
    references, estimates = grid.spectrum(references), grid.spectrum(estimates)
    # The filters minimise the residuals, so no first derivative passes through them.
    alone, together = _fit_filters(grid, *jax.lax.stop_gradient((references, estimates)))

    target = alone * references[:, None]
    explained = (together * references[:, None]).sum(axis=0, keepdims=True)
    distortion, artefacts = estimates[None] - target, estimates[None] - explained
    target_energy = _projected_energy(target, distortion)
    sdr = target_energy, _inner(distortion, distortion)
    sir = target_energy, _projected_energy(explained - target, artefacts)
    sar = _projected_energy(explained, artefacts), _inner(artefacts, artefacts)
    return jnp.stack(jnp.broadcast_arrays(*sdr, *sir, *sar)).reshape(3, 2, *target_energy.shape)


def _projected_energy(projection: Array, residual: Array) -> Array:
    """The overlap of the two is zero, but its gradient makes up for holding the filters fixed."""
    overlap = _inner(projection, residual)
    return _inner(projection, projection) + _gradient_only(2 * overlap)


@jax.custom_jvp
def _gradient_only(value: Array) -> Array:
    return 0 * value  # a constant would lose its batch axis, and break `grad` of `vmap`


_gradient_only.defjvps(lambda tangent, *_: tangent)


class Grid(NamedTuple):
    """Frequencies enough to describe any filter of `taps`, with a cell of bins between each two.

    They run from just below 0 Hz to just above Nyquist. A sum over a long signal's bins, of its
    power times such a filter's response, equals a short sum over these nodes. A correlation
    function shortens the sum too, but rounds every band to the precision of the loudest. Here a
    node only hears the bins next to it, so quiet bands keep their digits.
    """

    lagrange: Float[np.ndarray, "neighbours bins_per_cell"]
    taps: int
    nodes_per_turn: int

    @classmethod
    def for_signals(cls, n_samples: int, dtype: DTypeLike, taps: int) -> "Grid":
        """The grid that holds signals of this length, filtered, to the precision of `dtype`."""
        nodes_per_turn = _NODES_PER_TAP * TAPS * math.ceil(taps / TAPS)
        bins_per_cell = _next_smooth(math.ceil((n_samples + taps) / nodes_per_turn))
        error_per_neighbour = math.sin(math.pi / _NODES_PER_TAP)
        reach = round(math.log(jnp.finfo(dtype).eps, error_per_neighbour) / 2)
        nodes = np.arange(1 - reach, reach + 1)
        bins = np.arange(bins_per_cell) / bins_per_cell
        lagrange = [
            np.prod([(bins - other) / (node - other) for other in nodes if other != node], axis=0)
            for node in nodes
        ]
        return cls(np.array(lagrange, dtype), taps, nodes_per_turn)

    @property
    def cells(self) -> int:
        return self.nodes_per_turn // 2 + 1

    @property
    def delay(self) -> Complex[np.ndarray, " nodes"]:
        """The response of a delay by one sample."""
        reach = len(self.lagrange) // 2
        nodes = np.arange(1 - reach, self.cells + reach)
        response = np.exp(-2j * np.pi * nodes / self.nodes_per_turn)
        return response.astype(np.result_type(self.lagrange, np.complex64))

    def spectrum(self, signals: Float[Array, "*batch samples"]) -> Complex[Array, "*batch bins"]:
        """The one-sided spectrum, in whole cells, with energy in proportion to the signal's."""
        bins_per_cell = self.lagrange.shape[1]
        spectrum = jnp.fft.rfft(signals, self.nodes_per_turn * bins_per_cell)
        # Every bin but these two stands for its mirror image as well.
        spectrum = spectrum.at[..., 0].multiply(0.5**0.5).at[..., -1].multiply(0.5**0.5)
        return pad_last(spectrum, 0, bins_per_cell - 1)

    def interpolate(
        self, response: Complex[Array, "*batch nodes"]
    ) -> Complex[Array, "*batch bins"]:
        """A filter's response at every bin."""
        around = jnp.stack(
            [response[..., i : i + self.cells] for i in range(len(self.lagrange))], -1
        )
        return _times_real(around, self.lagrange).reshape(*response.shape[:-1], -1)

    def gather(self, spectrum: Complex[Array, "*batch bins"]) -> Complex[Array, "*batch nodes"]:
        """Share each bin among the nodes around it: the transpose of `interpolate`."""
        cells = spectrum.reshape(*spectrum.shape[:-1], self.cells, -1)
        shares = jnp.unstack(_times_real(cells, self.lagrange.T), axis=-1)
        return total(pad_last(share, i, len(shares) - 1 - i) for i, share in enumerate(shares))


def _times_real(values: Array, matrix: np.ndarray) -> Array:
    return matmul(values.real, matrix) + 1j * matmul(values.imag, matrix)


def _next_smooth(size: int) -> int:
    """The next size with no prime factor above 7, for which FFTs are fast."""
    while 210 ** size.bit_length() % size:
        size += 1
    return size


class _Search(NamedTuple):
    """Preconditioned conjugate gradients, with the residual kept as a signal."""

    response: Responses
    residual: Complex[Array, "estimates bins"]
    correlation: Weights
    direction: Weights
    slope: Float[Array, " estimates"]
    improving: Bool[Array, ""]
    steps: Int32[Array, ""]


def _fit_filters(
    grid: Grid, references: Complex[Array, "sources bins"], estimates: Complex[Array, "_ bins"]
) -> tuple[Responses, Responses]:
    """The responses that fit each estimate best: from each reference alone, and from all."""
    cross_power = grid.gather(references.conj()[:, None] * references[None])
    powers = jnp.diagonal(cross_power).real.T
    filters = [_orthonormal_filters(power, grid.delay, grid.taps) for power in powers]
    solve = _overlap_solver(filters, cross_power)

    def correlate(signals: Array) -> Weights:
        at_nodes = grid.gather(references.conj()[:, None] * signals)
        return _products(filters, _planes(at_nodes).mT)

    def respond(weights: Array) -> Responses:
        at_nodes = _products(weights.mT, filters)
        return grid.interpolate(_complex(at_nodes))

    def descend(search: _Search) -> _Search:
        direction = solve(search.correlation)
        slope = (direction * search.correlation).sum(axis=(0, 1))
        direction = direction + _ratio(slope, search.slope)[None, None] * search.direction
        response = respond(direction)
        change = (response * references[:, None]).sum(axis=0)
        overlap = _inner(change, search.residual)
        step = _ratio(overlap, _inner(change, change))
        residual = search.residual - step[:, None] * change
        return _Search(
            response=search.response + step[None, :, None] * response,
            residual=residual,
            correlation=correlate(residual[None]),
            direction=direction,
            slope=slope,
            improving=(step * overlap > _TOLERANCE * _inner(residual, residual)).any(),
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


def _inner(a: Complex[Array, "*batch bins"], b: Complex[Array, "*batch bins"]) -> Array:
    """The inner product of two real signals, from their spectra."""
    return (a.real * b.real + a.imag * b.imag).sum(axis=-1)


def _products(left: Iterable[Array], right: Iterable[Array]) -> Array:
    """One plain matrix product for each source: on a CPU a batched one is half as fast."""
    return jnp.stack([matmul(a, b) for a, b in zip(left, right, strict=True)])


def _ratio(numerator: Array, denominator: Array) -> Array:
    return jnp.where(denominator > 0, numerator / denominator, 0)


def _orthonormal_filters(
    power: Float[Array, " nodes"], delay: Complex[np.ndarray, " nodes"], taps: int
) -> Float[Array, "taps 2*nodes"]:
    """The backward prediction-error filters of each order, scaled to outputs of unit energy."""
    power = jnp.where(power.any(), power, 1)  # any filters serve a silent reference
    power = jnp.tile(power + _NODE_LOADING * epsilon(power) * jnp.abs(power), 2)

    def raise_order(errors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        forward, backward = errors
        delayed = _multiply(delay, backward)
        energy = (power * backward * backward).sum()
        reflection = (power * forward * delayed).sum() / energy
        scale = jax.lax.rsqrt(energy)
        errors = scale * (forward - reflection * delayed), scale * (delayed - reflection * forward)
        return errors, scale * backward

    unit = _planes(jnp.ones_like(delay))
    return jax.lax.scan(raise_order, (unit, unit), length=taps)[1]


def _overlap_solver(
    filters: list[Float[Array, "taps 2*nodes"]],
    cross_power: Complex[Array, "sources sources nodes"],
) -> Callable[[Weights], Weights]:
    """The inverse, nearly, of the matrix of inner products of all the filtered references.

    Its diagonal blocks are identities, so the first reference is eliminated at no cost.
    """
    if len(filters) == 1:
        return lambda correlation: correlation

    def block(row: int, column: int) -> Float[Array, "taps taps"]:
        if column >= row:
            return jnp.zeros((len(filters[0]),) * 2, filters[0].dtype)
        weighted = jax.vmap(_multiply, (None, 0))(cross_power[row, column], filters[column])
        return matmul(filters[row], weighted.T)

    others = range(1, len(filters))
    with_first = jnp.concatenate([block(row, 0) for row in others])
    among_others = jnp.block([[block(row, column) for column in others] for row in others])
    factor = _factorise_plus_identity(among_others - matmul(with_first, with_first.T))

    def solve(correlation: Array) -> Array:
        first, rest = correlation[0], correlation[1:].reshape(len(factor), -1)
        rest = cho_solve((factor, True), rest - matmul(with_first, first))
        first -= matmul(rest.T, with_first).T
        return jnp.concatenate([first, rest]).reshape(correlation.shape)

    return solve


def _factorise_plus_identity(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's factor, with as much more on the diagonal as it takes to have one."""

    def factorise(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        loading = attempt[1]
        matrix = lower + (1 + loading) * jnp.eye(len(lower), dtype=lower.dtype)
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False), 16 * loading

    least = jnp.array(_GRAM_LOADING * epsilon(lower), lower.dtype)
    return jax.lax.while_loop(
        lambda attempt: jnp.isnan(attempt[0][-1, -1]) & (attempt[1] < 1e3),
        factorise,
        (jnp.full_like(lower, jnp.nan), least),
    )[0]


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
