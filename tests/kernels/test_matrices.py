"""The vectorised kernels against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxbss.kernels import hermitian, small
from tests.mixtures import assert_close

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


def matrices(size, seed=0):
    """(7, size, size), complex."""
    return np.random.default_rng(seed).standard_normal((7, size, size, 2)) @ [1, 1j]


def positive(size, seed=0):
    return matrices(size, seed) @ matrices(size, seed).conj().mT + 0.1 * np.eye(size)


def packed(a):
    return hermitian.pack(jnp.moveaxis(a, 0, -1))


@pytest.mark.parametrize("invert", [small.inverse, small._gauss_jordan])
@pytest.mark.parametrize("size", [2, 5])
def test_inverse_pivots_past_a_zero(invert, size):
    a = matrices(size)
    a[:, 0, 0] = 0
    inverse, log_det = jax.jit(invert)(np.moveaxis(a, 0, -1))
    assert_close(np.moveaxis(inverse, -1, 0), np.linalg.inv(a), 1e-12)
    assert_close(log_det, 2 * np.linalg.slogdet(a)[1], 1e-12)


@pytest.mark.parametrize("invert", [hermitian.inverse, hermitian._inverse_by_sweep])
@pytest.mark.parametrize("size", [2, 5])
def test_hermitian_inverse(invert, size):
    inverse, log_det = jax.jit(invert)(packed(positive(size)))
    assert_close(inverse, packed(np.linalg.inv(positive(size))), 1e-12)
    assert_close(log_det, np.linalg.slogdet(positive(size))[1], 1e-12)


@pytest.mark.parametrize("size", [2, 5])
def test_cholesky(size):
    lower, inverse_adjoint = jax.jit(hermitian.cholesky)(packed(positive(size)))
    expected = np.linalg.cholesky(positive(size))
    assert_close(np.moveaxis(lower, -1, 0), expected, 1e-12)
    assert_close(np.moveaxis(inverse_adjoint, -1, 0), np.linalg.inv(expected).conj().mT, 1e-12)


@pytest.mark.parametrize("size", [2, 3, 8])
def test_eigenvectors_equal_lapacks_without_calling_it(size):
    a, eigh = positive(size), jax.jit(hermitian.eigh)
    (values, vectors), expected = eigh(packed(a)), np.linalg.eigh(a)
    assert_close(values, expected[0].T[::-1], 1e-12)
    overlaps = np.einsum("ikf,fik->kf", vectors, expected[1][..., ::-1].conj())
    assert_close(abs(overlaps), np.ones((size, 7)), 1e-12)
    assert "lapack" not in eigh.lower(packed(a)).as_text()


@pytest.mark.parametrize("size", [2, 3])
def test_the_geometric_mean_solves_its_equation_and_has_a_gradient_at_the_identity(size):
    mean, b, c = jax.jit(hermitian.geometric_mean), positive(size), positive(size, 1)
    g = positive(size, 2)
    x = np.moveaxis(hermitian.unpack(mean(packed(b), packed(g), packed(c))), -1, 0)
    assert_close(x @ b @ x, g @ c @ g, 1e-10)
    assert (np.linalg.eigvalsh(x) > 0).all()
    for point in ((packed(b), packed(g), packed(c)), (small.identity(packed(b)),) * 3):
        check_grads(mean, point, order=1, modes=["rev"], eps=1e-6)


def test_the_geometric_mean_of_nearly_singular_matrices_is_accurate_in_float32():
    """A point source in an anechoic room: G has rank 1, and A = B are huge where it is zero."""
    turn = np.linalg.qr(matrices(2))[0]
    g, b = (turn @ np.diag(values) @ turn.conj().mT for values in ([1, 1e-7], [1, 1e5]))
    single = (packed(m).astype(np.float32) for m in (b, g, b))
    assert_close(jax.jit(hermitian.geometric_mean)(*single), packed(g), 0.05)
