import jax
import numpy as np
import pytest

from jaxbss.kernels import hermitian
from jaxbss.spatial import wiener
from jaxbss.spatial.mixture import fit_whitening, prepare
from tests.mixtures import assert_close, spectrogram

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


@pytest.mark.parametrize("n_sources", [1, 3])
def test_the_stereo_path_equals_the_general_one(n_sources):
    rng, X = np.random.default_rng(0), spectrogram()
    roots = rng.standard_normal((n_sources, 9, 2, 2, 2)) @ [1, 1j]
    G = hermitian.pack(np.moveaxis(roots @ roots.conj().mT + 0.1 * np.eye(2), 1, -1))
    variances, weights = map(list, rng.uniform(0.1, 2, (2, n_sources, *X.shape[1:])))

    def results(slopes, moments):
        mixture = prepare(fit_whitening(X), X)
        return *slopes(G, variances, mixture), *moments(G, variances, mixture, weights)

    compiled = jax.jit(results, static_argnums=(0, 1))
    fast = compiled(wiener._stereo_slopes, wiener._stereo_moments)
    for actual, expected in zip(fast, compiled(wiener._slopes, wiener._moments), strict=True):
        assert_close(actual, expected, 1e-12)
