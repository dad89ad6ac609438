import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbss.observation import Support
from jaxbss.source.nmf import snpa
from jaxbss.source.priors import Factors, MinimumVolume, Slopes

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


@pytest.mark.parametrize(("anneal", "exponent"), [(0.0, 0.5), (0.3, 0.5), (0.0, 0.2)])
def test_the_majoriser_touches_the_objective(anneal, exponent):
    """Where b − a cancels the prior's true gradient, the step must stand still."""
    rng, prior = np.random.default_rng(0), MinimumVolume(0.1, 0.5, anneal)
    basis, weight = rng.uniform(0.1, 1, (2, 9, 3)), jnp.array([[2.0, 0, 7], [5, 5, 0]])
    factors = Factors(basis, None, Support(jnp.ones(9), jnp.ones(4)), weight)
    gradient = jax.jit(jax.grad(lambda W: prior.penalty(factors._replace(basis=W))))(basis)
    b = rng.uniform(50, 60, basis.shape)
    stepped = jax.jit(lambda: prior.update_basis(factors, Slopes(b + gradient, b, exponent)))()
    np.testing.assert_allclose(stepped, basis)


def test_snpa_finds_the_pure_frames_and_fits_the_rest():
    rng = np.random.default_rng(0)
    pure = rng.random((20, 4)) ** 3
    data = np.hstack([pure @ rng.dirichlet(np.ones(4), 30).T, pure])
    basis, activation = jax.jit(snpa, static_argnums=1)(data, 4)
    np.testing.assert_allclose(np.sort(basis, 0), np.sort(pure.T, 0))
    np.testing.assert_allclose(basis.T @ activation, data, atol=0.01)
    assert activation.min() >= 0
