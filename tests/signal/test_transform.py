import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbss
from jaxbss.signal.transform import analyse, synthesise

pytestmark = pytest.mark.usefixtures("unoptimised")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.data(), st.integers(16, 70), st.integers(2, 300))
def test_the_inverse_is_exact_for_any_length_and_hop(data, n_fft, length):
    hop = data.draw(st.integers(1, n_fft // 2))
    x = np.random.default_rng(0).standard_normal((2, length)).astype(np.float32)
    x[0] = 0
    x[0, [0, -1]] = 1
    y = jaxbss.istft(jaxbss.stft(x, n_fft, hop), n_fft, hop, length)
    np.testing.assert_allclose(y, x, atol=3e-6)


def test_a_frame_is_the_fft_of_hann_windowed_samples(x64):
    x = np.random.default_rng(0).standard_normal(200)
    expected = np.fft.rfft(x[:32] * np.hanning(33)[:-1])
    np.testing.assert_allclose(jaxbss.stft(x, 32, 8)[:, 3], expected, atol=1e-12)


def test_padding_only_appends_silent_frames():
    x = np.random.default_rng(0).standard_normal(101)
    X, longer = jaxbss.stft(x, 32), jaxbss.stft(np.pad(x, (0, 50)), 32)
    np.testing.assert_allclose(longer[:, : X.shape[1]], X, atol=1e-6)
    assert not longer[:, X.shape[1] :].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbss.stft(np.ones(99), 32, 17), "at most half"),
        (lambda: jaxbss.stft(np.ones(99), 2**30), "at most 131072"),
        (lambda: jaxbss.stft(np.ones((9000, 2))), "transpose"),
        (lambda: jaxbss.stft(np.ones((2, 0))), "real samples"),
        (lambda: jaxbss.istft(np.ones((17, 9)), 32), "magnitudes"),
        (lambda: jaxbss.istft(np.ones((17, 9), complex), 64), "33 bins"),
        (lambda: jaxbss.istft(jaxbss.stft(np.ones(99), 32, 16), 32, length=99), "the hop_length"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("n_fft", "hop"), [(64, 16), (50, 21)])
def test_numpy_arrays_take_the_same_transform_and_stay_numpy(n_fft, hop):
    x = np.random.default_rng(0).standard_normal((2, 333), np.float32)
    X = analyse(x, n_fft, hop)
    assert type(X) is np.ndarray and X.dtype == np.complex64
    np.testing.assert_allclose(X, jaxbss.stft(x, n_fft, hop), atol=1e-5)
    X = X * np.random.default_rng(1).standard_normal(X.shape, np.float32)
    y = synthesise(X, n_fft, hop, 340)
    assert type(y) is np.ndarray and y.dtype == np.float32
    np.testing.assert_allclose(y, jaxbss.istft(X, n_fft, hop, 340), atol=1e-5)


def test_numpy_skips_only_the_blocks_of_frames_that_are_silent():
    x = np.zeros((2, 200_000), np.float32)
    x[0, 70_001], x[1, -1] = 1, -1
    X = analyse(x, 4096, 1024)
    np.testing.assert_allclose(X, jaxbss.stft(x, 4096), atol=1e-5)
    X[:, 1000:] = 0
    expected = jaxbss.istft(X, 4096, length=200_000)
    np.testing.assert_allclose(synthesise(X, 4096, 1024, 200_000), expected, atol=1e-5)
