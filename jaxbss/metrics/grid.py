"""A coarse grid of frequencies that is enough to describe any filter of 512 taps.

A sum over a long signal's bins, of its power times such a filter's response, equals a short sum
over this grid. A correlation function shortens the sum too, but rounds every band to the precision
of the loudest. Here a node only hears the bins next to it, so quiet bands keep their digits.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from jaxbss.kernels.numerics import pad_last, total

TAPS = 512
_NODES_PER_TURN = 6 * TAPS
_CELLS = _NODES_PER_TURN // 2 + 1


class Grid(NamedTuple):
    """Nodes from just below 0 Hz to just above Nyquist, with a cell of bins between each two."""

    lagrange: Float[np.ndarray, "neighbours bins_per_cell"]

    @classmethod
    def for_signals(cls, n_samples: int, dtype: DTypeLike) -> "Grid":
        """The grid that holds signals of this length, filtered, to the precision of `dtype`."""
        bins_per_cell = _next_smooth(math.ceil((n_samples + TAPS) / _NODES_PER_TURN))
        error_per_neighbour = math.sin(math.pi * TAPS / _NODES_PER_TURN)
        reach = round(math.log(jnp.finfo(dtype).eps, error_per_neighbour) / 2)
        nodes = np.arange(1 - reach, reach + 1)
        bins = np.arange(bins_per_cell) / bins_per_cell
        lagrange = [
            np.prod([(bins - other) / (node - other) for other in nodes if other != node], axis=0)
            for node in nodes
        ]
        return cls(np.array(lagrange, dtype))

    @property
    def delay(self) -> Complex[np.ndarray, " nodes"]:
        """The response of a delay by one sample."""
        reach = len(self.lagrange) // 2
        nodes = np.arange(1 - reach, _CELLS + reach)
        response = np.exp(-2j * np.pi * nodes / _NODES_PER_TURN)
        return response.astype(np.result_type(self.lagrange, np.complex64))

    def spectrum(self, signals: Float[Array, "*batch samples"]) -> Complex[Array, "*batch bins"]:
        """The one-sided spectrum, in whole cells, with energy in proportion to the signal's."""
        bins_per_cell = self.lagrange.shape[1]
        spectrum = jnp.fft.rfft(signals, _NODES_PER_TURN * bins_per_cell)
        # Every bin but these two stands for its mirror image as well.
        spectrum = spectrum.at[..., 0].multiply(0.5**0.5).at[..., -1].multiply(0.5**0.5)
        return pad_last(spectrum, 0, bins_per_cell - 1)

    def interpolate(
        self, response: Complex[Array, "*batch nodes"]
    ) -> Complex[Array, "*batch bins"]:
        """A filter's response at every bin."""
        around = jnp.stack([response[..., i : i + _CELLS] for i in range(len(self.lagrange))], -1)
        return _times_real(around, self.lagrange).reshape(*response.shape[:-1], -1)

    def gather(self, spectrum: Complex[Array, "*batch bins"]) -> Complex[Array, "*batch nodes"]:
        """Share each bin among the nodes around it: the transpose of `interpolate`."""
        cells = spectrum.reshape(*spectrum.shape[:-1], _CELLS, -1)
        shares = jnp.unstack(_times_real(cells, self.lagrange.T), axis=-1)
        return total(pad_last(share, i, len(shares) - 1 - i) for i, share in enumerate(shares))


def _times_real(values: Array, matrix: np.ndarray) -> Array:
    real, imag = (jnp.dot(part, matrix, precision="highest") for part in (values.real, values.imag))
    return real + 1j * imag


def _next_smooth(size: int) -> int:
    """The next size with no prime factor above 7, for which FFTs are fast."""
    while 210 ** size.bit_length() % size:
        size += 1
    return size
