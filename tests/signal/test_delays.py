import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxbss.kernels import delays, hermitian
from jaxbss.kernels.delays import Delayed
from tests.mixtures import assert_close, spectrogram

pytestmark = pytest.mark.usefixtures("unoptimised", "x64")

X = spectrogram(2, n_bins=3, n_frames=30).swapaxes(0, 1).astype(complex)
# Three taps of each channel, from 4 frames ago to 2, and then the present.
AGO = [(0, 4), (0, 3), (0, 2), (1, 4), (1, 3), (1, 2), (0, 0), (1, 0)]
Z = np.stack([np.pad(X[:, m], [(0, 0), (lag, 0)])[:, :30] for m, lag in AGO], 1)


@pytest.mark.parametrize("written_out", [0, delays.WRITTEN_OUT])
def test_short_and_long_filters_weigh_the_same_frames(monkeypatch, written_out):
    monkeypatch.setattr(delays, "WRITTEN_OUT", written_out)
    w = spectrogram(2, n_bins=8, n_frames=3).astype(complex)
    real, imag = jax.jit(lambda X: Delayed.of(X, X, 3, 2).filtered(w))(X)
    assert_close(real + 1j * imag, np.einsum("nkf,fkt->nft", w, Z), 1e-12)


def test_sums_go_tap_by_tap():
    weights, z = abs(X[:, 0]), Z[:, [0, 3, 1, 4, 2, 5, 6, 7]]
    found = jax.jit(lambda X: Delayed.of(X, X, 3, 2).sums_by_tap(weights))(X)
    assert_close(found, hermitian.pack(z * weights[:, None] @ z.conj().mT), 1e-12)


def test_regression_is_least_squares_and_has_its_derivatives():
    sums = Z @ Z.conj().mT
    packed = np.moveaxis(hermitian.pack(sums), 0, -1)
    regress = jax.jit(lambda a: hermitian.regress(a, 2))
    prediction, left = regress(packed)
    expected = sums[:, 6:, :6] @ np.linalg.inv(sums[:, :6, :6])
    assert_close(np.moveaxis(prediction, -1, 0), expected, 1e-9)
    rest = sums[:, 6:, 6:] - expected @ sums[:, :6, 6:]
    assert_close(np.moveaxis(left, -1, 0), hermitian.pack(rest), 1e-9)
    check_grads(regress, (packed / packed.max() + np.eye(8)[..., None],), 2, ["rev"])


@pytest.mark.parametrize("x", [X, X[:, [0, 0]], 0 * X], ids=["regular", "copied", "silent"])
def test_both_forms_of_the_prediction_error_are_least_squares(x):
    z, weights = Delayed.of(x, x, 3, 2), abs(X[:, 0])
    weighted = np.asarray(z.as_complex()) * np.sqrt(weights[:, None])
    G = weighted[:, 6:] @ np.linalg.pinv(weighted[:, :6], 1e-9)
    expected = (x - G @ np.asarray(z.as_complex())[:, :6]).swapaxes(0, 1)
    for form in (delays.prediction_error.plain, delays.prediction_error.cpu):
        np.testing.assert_allclose(jax.jit(form)(z, weights), expected, atol=1e-9)


def test_an_accelerator_gets_the_solver_and_a_cpu_no_lapack():
    def program(platform):
        lowered = jax.export.export(jax.jit(delays.prediction_error), platforms=[platform])
        return lowered(Delayed.of(X, X, 3, 2), abs(X[:, 0])).mlir_module()

    assert "getrf" in program("cuda") and "@lapack" not in program("cpu")
