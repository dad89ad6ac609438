"""Small mixtures with known sources."""

from functools import cache

import numpy as np
from scipy.signal import resample_poly

import jaxbss
from jaxbss.spatial.mixture import Whitening

RATE = 8000


def spectrogram(n_channels=2, seed=0, n_bins=9, n_frames=40):
    """Sources that swell and fade, mixed by a random matrix per bin, at unit power."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    sources = normal(n_channels, n_bins, n_frames) * rng.uniform(0.3, 2, (n_channels, 1, n_frames))
    X = np.einsum("mnf,nft->mft", normal(n_channels, n_channels, n_bins), sources)
    return X / np.sqrt(np.mean(abs(X) ** 2))


def noise_bursts(n_channels=2, seed=0, n_samples=640):
    rng = np.random.default_rng(seed)
    swell = np.repeat(rng.uniform(0.2, 2, (n_channels, n_samples // 32)), 32, axis=1)
    mixing = rng.standard_normal((n_channels, n_channels)) + 2 * np.eye(n_channels)
    return mixing @ (swell * rng.standard_normal(swell.shape))


@cache
def talkers():
    """The demo's images at 8 kHz, (sources, channels, samples)."""
    return resample_poly(jaxbss.demo_recording().images, 1, 2, axis=-1).astype(np.float32)


def gain(images, estimates):
    """The mean gain in signal-to-error ratio at channel 0, in dB, in the better order."""
    truth, estimates = images[:, 0], np.asarray(estimates)

    def score(y):
        return 10 * np.log10((truth**2).sum(1) / ((truth - y) ** 2).sum(1)).mean()

    return max(score(estimates), score(estimates[::-1])) - score(truth.sum(0))


def on_microphones(matrix, whitening: Whitening):
    """A state's demixing matrix as (bins, outputs, channels), for the unit-power mixture."""
    return np.einsum("nkf,kmf->fnm", matrix, whitening.matrix)


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert abs(actual - expected).max() <= tolerance * abs(expected).max()
