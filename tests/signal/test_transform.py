import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.signal import ShortTimeFFT, get_window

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
        (lambda: jaxbss.stft(np.ones(99), 32, 33), "hop_length must be at most 32"),
        (lambda: jaxbss.stft(np.ones(99), 32, window="han n"), "get_window refuses 'han n'"),
        (lambda: jaxbss.stft(np.ones(99), 32, window="kaiser"), "get_window refuses 'kaiser'"),
        (lambda: jaxbss.stft(np.ones(99), 32, window=np.ones(31)), "n_fft=32 real samples"),
        (lambda: jaxbss.stft(np.ones(99), 32, window=np.ones(32, complex)), "real samples"),
        (lambda: jaxbss.stft(np.ones(99), 32, window=None), "a name, a tuple or"),
        (lambda: jaxbss.stft(np.ones(99), 32, window=np.r_[np.ones(31), np.nan]), "sample 31"),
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


UNEVEN = np.random.default_rng(1).uniform(-1, 2, 32)


@pytest.mark.parametrize(
    ("window", "n_fft", "hop"),
    [
        ("hann", 32, 24),
        ("hamming", 33, 7),
        ("boxcar", 32, 32),
        (("kaiser", 8.0), 32, 8),
        (UNEVEN, 32, 20),
    ],
)
def test_any_window_gives_scipys_transform_and_inverse(x64, window, n_fft, hop):
    x = np.random.default_rng(0).standard_normal(200)
    X = jaxbss.stft(x, n_fft, hop, window=window)
    np.testing.assert_allclose(jaxbss.istft(X, n_fft, hop, 200, window=window), x, atol=1e-12)

    samples = window if window is UNEVEN else get_window(window, n_fft)
    peer = ShortTimeFFT(samples, hop, 1, phase_shift=None)
    # SciPy centres its frames on multiples of the hop, and ours end on them.
    skipped = 4
    lead = skipped * hop + n_fft - hop - n_fft // 2
    theirs = peer.stft(np.pad(x, (lead, 3 * n_fft)))
    ours = skipped - peer.p_min + np.arange(X.shape[1])
    np.testing.assert_allclose(X, theirs[:, ours], atol=1e-12)
    theirs *= np.random.default_rng(2).random(theirs.shape)
    masked = jaxbss.istft(theirs[:, ours], n_fft, hop, 200, window=window)
    np.testing.assert_allclose(masked, peer.istft(theirs)[lead:][:200], atol=1e-12)


@pytest.mark.parametrize(
    ("window", "hop"),
    [("hann", 512), ("hann", 510), (np.arange(512) < 100, 128), (np.zeros(512), 1)],
)
def test_a_window_that_misses_samples_has_no_inverse(window, hop):
    X = np.ones((257, 9), np.complex64)
    with pytest.raises(ValueError, match=f"hop of {hop}, this window is zero.* no inverse"):
        jaxbss.istft(X, 512, hop, window=window)


def test_a_traced_window_gives_zeros_where_it_misses_samples():
    x = np.random.default_rng(0).standard_normal(200, np.float32)

    def there_and_back(window):
        y = jaxbss.istft(jaxbss.stft(x, 32, 16, window=window), 32, 16, 200, window=window)
        return y.sum(), y

    windows = np.float32([UNEVEN, np.arange(32) < 10, np.zeros(32)])
    slopes, y = jax.jit(jax.vmap(jax.grad(there_and_back, has_aux=True)))(windows)
    np.testing.assert_allclose(y, [x, x * (np.arange(200) % 16 < 10), 0 * x], atol=1e-5)
    np.testing.assert_allclose(slopes, 0, atol=1e-4)


def test_a_window_can_be_learned(x64):
    x, mask = np.random.default_rng(0).standard_normal(100), np.linspace(0, 1, 17)[:, None]

    def filtered(window):
        return jaxbss.istft(mask * jaxbss.stft(x, 32, window=window), 32, window=window)

    check_grads(filtered, (jax.numpy.asarray(UNEVEN),), 1, ["rev"])
