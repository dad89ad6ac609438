import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbss.observation import Support
from jaxbss.source.priors import MinimumVolume
from jaxbss.source.snpa import snpa

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


@pytest.mark.parametrize("anneal", [0.0, 0.3])
def test_the_majoriser_touches_the_objective(anneal):
    """Where b − a cancels the prior's true gradient, the step must stand still."""
    rng, prior = np.random.default_rng(0), MinimumVolume(0.1, 0.5, anneal)
    basis, weight = rng.uniform(0.1, 1, (2, 3, 9)), jnp.array([[2.0, 0, 7], [5, 5, 0]])
    support = Support(jnp.ones(9), jnp.ones(4))
    gradient = jax.jit(jax.grad(prior.penalty))(basis, weight, support)
    b = rng.uniform(50, 60, basis.shape)
    np.testing.assert_allclose(jax.jit(prior.step)(basis, weight, b + gradient, b, support), 1)


def test_snpa_finds_the_pure_frames_and_fits_the_rest():
    rng = np.random.default_rng(0)
    pure = rng.random((20, 4)) ** 3
    data = np.hstack([pure @ rng.dirichlet(np.ones(4), 30).T, pure])
    basis, activation = jax.jit(snpa, static_argnums=1)(data, 4)
    np.testing.assert_allclose(np.sort(basis, 0), np.sort(pure.T, 0))
    np.testing.assert_allclose(basis.T @ activation, data, atol=0.01)
    assert activation.min() >= 0
