import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxbss.kernels.cubic import positive_root
from tests.core.references import largest_root

pytestmark = pytest.mark.usefixtures("x64")
root = jax.jit(positive_root)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-6)])
def test_matches_numpy_roots_over_20_orders_of_magnitude(dtype, tolerance):
    rng = np.random.default_rng(0)
    a, b, c = (10 ** rng.uniform(-10, 10, (3, 2000))).astype(dtype)
    b *= rng.choice([-1, 1], len(b))
    # The reciprocal's polynomial serves where the root is the smallest in size, which
    # numpy.roots finds only to the precision of the largest.
    expected = [
        largest_root(*p) if p[1] < 0 else 1 / np.roots([p[2], 0, -p[1], -p[0]]).real.max()
        for p in np.float64([a, b, c]).T
    ]
    np.testing.assert_allclose(root(a, b, c), expected, rtol=tolerance)


def test_vanishing_coefficients_have_finite_roots_and_gradients():
    a, b, c = np.array([[0.0, 2, 2, 0, 2], [4, -6, 3, 1, 0], [9, 0, 0, 0, 0]])
    np.testing.assert_allclose(root(a, b, c), [1.5, 3, 0, 0, 0])
    gradients = jax.grad(lambda *p: root(*p).sum(), argnums=(0, 1, 2))(a, b, c)
    assert np.isfinite(gradients).all()


def test_the_implicit_derivative_matches_finite_differences():
    check_grads(root, (np.array([0.3, 2.0]), np.array([1.0, -3.0]), np.array([2.0, 0.5])), order=2)
