import jax.numpy as jnp
import numpy as np
import pytest

from jaxbss.kernels import arrays
from jaxbss.kernels.delays import at_lags
from jaxbss.kernels.numerics import abs2

Z = np.random.default_rng(0).normal(size=(3, 2, 20)).astype(np.float32).view(np.complex64)


@pytest.mark.parametrize("cores", [1, 2, 4])
def test_a_pipeline_keeps_the_order_and_holds_only_an_item_for_each_core(cores, monkeypatch):
    monkeypatch.setattr(arrays, "usable_cores", lambda: cores)
    made, results = [], []
    for result in arrays.pipelined(lambda k: -k, (made.append(k) or k for k in range(9))):
        assert len(made) <= len(results) + cores
        results.append(result)
    assert results == [-k for k in range(9)]


def test_an_error_in_a_pipeline_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(arrays.pipelined(lambda k: 1 / k, [2, 1, 0, 3]))


@pytest.mark.parametrize("lags", [range(1), range(-1, 2), range(-1, 5), range(-1, 15)])
def test_numpys_view_of_the_lags_is_jaxs_copy(lags):
    assert np.array_equal(at_lags(Z, lags), at_lags(jnp.asarray(Z), lags))


@pytest.mark.parametrize("z", [Z, Z.real, Z[0, 0, :1].reshape(())])
def test_numpys_power_is_jaxs_and_leaves_its_input_alone(z):
    before = z.copy()
    assert np.allclose(abs2(z), abs2(jnp.asarray(z)), rtol=1e-6, atol=0)
    assert np.array_equal(z, before) and abs2(z).dtype == np.float32
