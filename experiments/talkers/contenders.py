"""Who is compared. All but `find_talkers` are told how many talkers there are."""

import warnings
from collections.abc import Iterator

import numpy as np

import jaxbss
from experiments.peers import peers
from experiments.talkers.scenes import Scene

OURS = "jaxbss find_talkers"
FRAME_SECONDS, BASES, ITERATIONS = 0.256, 8, 50


def outputs(scene: Scene) -> Iterator[tuple[str, np.ndarray]]:
    x, count, options = scene.mixture, len(scene.targets), dict(scene.options)
    yield "best microphone", x[:0]
    yield OURS, found(scene)
    yield "jaxbss separate", np.asarray(jaxbss.separate(x, scene.rate, n_sources=count))
    if options.get("dry"):
        x = _dried(x)
    # IVA gives an output for each channel, and the judge picks the best of them.
    yield "ssspy Gaussian IVA", _peer("gauss-iva", "ssspy", x, len(x), scene.rate)
    fast = _peer("fastmnmf", "pyroomacoustics float32", x, count + 1, scene.rate)
    yield "pyroomacoustics FastMNMF2", fast


def found(scene: Scene) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=jaxbss.SeparationWarning):
        return jaxbss.find_talkers(scene.mixture, scene.rate, **dict(scene.options)).signals


def _dried(x: np.ndarray) -> np.ndarray:
    from nara_wpe.wpe import wpe

    X = np.complex128(jaxbss.stft(x, 1024)).swapaxes(0, 1)
    Y = np.complex64(wpe(X, taps=10, delay=3)).swapaxes(0, 1)
    return np.asarray(jaxbss.istft(Y, 1024, length=x.shape[1]))


def _peer(method: str, library: str, x: np.ndarray, count: int, rate: int) -> np.ndarray:
    """No outputs if it fails."""
    n_fft = round(FRAME_SECONDS * rate)
    X = np.asarray(jaxbss.stft(x, n_fft, n_fft // 2))
    np.random.seed(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            Y = np.complex64(peers(method, len(x))[library](X, count, BASES, ITERATIONS))
    except np.linalg.LinAlgError:
        return x[:0]
    if not np.isfinite(Y).all():
        return x[:0]
    return np.asarray(jaxbss.istft(Y, n_fft, n_fft // 2, length=x.shape[1]))
