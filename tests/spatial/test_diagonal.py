import numpy as np
import pytest

from jaxbss.observation import Support
from jaxbss.spatial import diagonal
from tests.mixtures import assert_close


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("n_planes", [2, 3])
def test_inner_products_are_the_same_on_both_paths(n_planes):
    rng = np.random.default_rng(0)
    left, right = rng.random((3, 6, 11)), rng.random((n_planes, 6, 11))
    support = Support(1.0 * (np.arange(6) != 2), 1.0 * (np.arange(11) < 9))
    expected = np.einsum("nft,mft,f,t->nm", left, right, *support)
    assert_close(diagonal._inner_products(list(left), list(right), support), expected, 1e-13)
