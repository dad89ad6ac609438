"""Who is compared. All but `find_talkers` are told how many talkers there are."""

import warnings
from collections.abc import Collection, Iterator

import numpy as np
import soxr

import jaxbss
from experiments.peers import peers
from experiments.talkers.scenes import Scene

OURS = "jaxbss find_talkers"
FRAME_SECONDS, BASES, ITERATIONS = (0.128, 0.256, 0.512), 8, 100
RNNOISE_DELAY = 2  # frames


def outputs(scene: Scene, names: Collection[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The best microphone's, which are none, ours, and those of the others that are named."""
    yield "best microphone", scene.mixture[:0]
    yield OURS, found(scene)
    for name in names:
        title, call = OTHERS[name]
        yield title, call(scene)


def found(scene: Scene) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=jaxbss.SeparationWarning):
        return jaxbss.find_talkers(scene.mixture, scene.rate, **dict(scene.options)).signals


def separated(scene: Scene) -> np.ndarray:
    return np.asarray(jaxbss.separate(scene.mixture, scene.rate, n_sources=len(scene.targets)))


def iva(scene: Scene) -> np.ndarray:
    """It gives an output for each channel, and the judge picks the best of them."""
    return _peer("gauss-iva", "ssspy", _heard(scene), len(scene.mixture), scene.rate)


def fastmnmf(scene: Scene) -> np.ndarray:
    """It gets one source more, for the noise."""
    count = len(scene.targets) + 1
    return _peer("fastmnmf", "pyroomacoustics float32", _heard(scene), count, scene.rate)


def denoised(scene: Scene) -> np.ndarray:
    """Each channel through RNNoise (Valin 2018), for the judge to pick from."""
    from pyrnnoise import rnnoise

    def channel(x: np.ndarray) -> np.ndarray:
        size, state = rnnoise.FRAME_SIZE, rnnoise.create()
        x = soxr.resample(x / abs(x).max() / 2, scene.rate, rnnoise.SAMPLE_RATE)
        frames = np.pad(x, (0, -len(x) % size + RNNOISE_DELAY * size)).reshape(-1, size)
        y = np.float32([rnnoise.process_mono_frame(state, frame)[0] for frame in frames])
        rnnoise.destroy(state)
        return soxr.resample(y[RNNOISE_DELAY:].ravel(), rnnoise.SAMPLE_RATE, scene.rate)

    return np.stack([channel(x)[: len(x)] for x in scene.mixture])


OTHERS = {
    "separate": ("jaxbss separate", separated),
    "ssspy": ("ssspy Gaussian IVA", iva),
    "pyroomacoustics": ("pyroomacoustics FastMNMF2", fastmnmf),
    "rnnoise": ("RNNoise", denoised),
}


def _heard(scene: Scene) -> np.ndarray:
    """Where we take out the reverberation, the peers get nara_wpe."""
    from nara_wpe.wpe import wpe

    x = scene.mixture
    if not dict(scene.options).get("dry"):
        return x
    X = np.complex128(jaxbss.stft(x, 1024)).swapaxes(0, 1)
    Y = np.complex64(wpe(X, taps=10, delay=3)).swapaxes(0, 1)
    return np.asarray(jaxbss.istft(Y, 1024, length=x.shape[1]))


def _peer(method: str, library: str, x: np.ndarray, count: int, rate: int) -> np.ndarray:
    """Its outputs at every frame length, of which the judge picks each talker's best."""
    sizes = (round(seconds * rate) for seconds in FRAME_SECONDS)
    return np.concatenate([_at_frame(method, library, x, count, n_fft) for n_fft in sizes])


def _at_frame(method: str, library: str, x: np.ndarray, count: int, n_fft: int) -> np.ndarray:
    """No outputs if it fails."""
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
