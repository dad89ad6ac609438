import jax
import numpy as np
import pytest
from nara_wpe.wpe import wpe_v8
from scipy.signal import fftconvolve

import jaxbss
from jaxbss.kernels import arrays, delays
from jaxbss.signal import dereverberation
from jaxbss.signal.transform import analyse
from tests.mixtures import assert_close, spectrogram, talkers

pytestmark = pytest.mark.usefixtures("unoptimised")


def nara(X, n_taps, delay):
    return wpe_v8(X.astype(complex).swapaxes(0, 1), n_taps, delay).swapaxes(0, 1)


@pytest.fixture(params=["cpu", "plain"])
def wpe(request, monkeypatch):
    """As a CPU runs it, and as an accelerator does."""
    if request.param == "cpu":
        return jaxbss.wpe
    for name in ("over_bins", "prediction_error"):
        monkeypatch.setattr(dereverberation, name, getattr(delays, name).plain)
    # A new function, since the programs of the old one are kept.
    equations = dereverberation._wpe.__wrapped__
    fresh = jax.jit(lambda *arguments: equations(*arguments), static_argnums=(1, 2, 3))
    monkeypatch.setattr(dereverberation, "_wpe", fresh)
    return jaxbss.wpe


def test_matches_nara_wpe_in_blocks_that_overlap(wpe, x64, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_VALUES", 2**13)
    monkeypatch.setattr(delays, "BLOCK", 4)
    monkeypatch.setattr(delays, "MOST_COPIED", 4000)
    X = 50 * spectrogram(3, n_bins=11, n_frames=100)
    assert_close(wpe(X, 2, 1), nara(X, 2, 1), 1e-7)


@pytest.fixture(scope="module")
def hall():
    """The low bins of one talker in echoes, at two microphones that hear almost the same."""
    rng = np.random.default_rng(0)
    echoes = rng.standard_normal((2, 3000)) * np.exp(-np.arange(3000) / 600)
    x = fftconvolve(talkers()[0, :1], echoes[:1] + 0.02 * echoes, axes=-1)[:, :48_000]
    X = analyse(x + 1e-4 * x.std() * rng.standard_normal(x.shape), 256, 64)[:, 4:20]
    return X.astype(np.complex64)


def test_float32_comes_close_to_nara_wpe_in_float64(wpe, hall):
    expected, found = nara(hall, 10, 3), wpe(hall)
    assert found.dtype == np.complex64
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(hall - expected)


def test_level_and_silence_change_nothing(hall):
    padded = hall * (np.arange(hall.shape[-1]) < 600)
    for level in (1e-20, 1e20):
        found = np.asarray(jaxbss.wpe(padded * np.float32(level))) / np.float32(level)
        assert not found[..., 600:].any()
        assert np.linalg.norm(found[..., :600] - nara(hall[..., :600], 10, 3)) < 0.03 * (
            np.linalg.norm(hall)
        )


def test_odd_input_gives_finite_values_and_gradients(wpe):
    X = spectrogram().astype(np.complex64)
    odd = np.stack([X, 0 * X, X[[0, 0]], X * [[[1]], [[0]]], 1 + 0 * X, X * (np.arange(40) == 9)])
    energy = jax.value_and_grad(lambda X: (wpe(X, 2, 1, 2).real ** 2).sum())
    values, gradients = jax.jit(jax.vmap(energy))(odd.astype(np.complex64))
    assert np.isfinite(values).all()
    assert np.isfinite(gradients).all()
    assert gradients[0].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((abs(spectrogram()),), "complex spectrogram"),
        ((spectrogram().T,), "transpose"),
        ((spectrogram() * np.nan,), "NaN"),
        ((spectrogram(), -1), "n_taps must be at least 0"),
        ((spectrogram(), 10**6), "at most 64"),
        ((spectrogram(9), 64), "limit is 512"),
        ((spectrogram(), 5, 0), "delay must be at least 1"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxbss.wpe(*arguments)
