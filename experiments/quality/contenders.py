"""Everything that is compared: each gives named estimates of a scene's sources at microphone 0."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from scipy.signal import resample

import jaxbss
from experiments.peers import peers
from experiments.quality.scenes import RATE, Scene
from jaxbss.planning.catalogue import entry
from jaxbss.planning.plan import METHODS

Estimates = Iterator[tuple[str, np.ndarray | None]]  # None for a failure

PEER_FRAMES = (4096, 8192)
# The peer, its method and its number of bases: each library's best, with its default bases.
PEERS = (
    ("pyroomacoustics", "ilrma", 2),
    ("ssspy", "gauss-iva", 0),
    ("pyroomacoustics", "fastmnmf", 8),
)


def methods(scene: Scene) -> Estimates:
    """Every method of ours with its default options."""
    n_sources = len(scene.images)
    for name in METHODS:
        if n_sources <= len(scene.mixture) or not entry(name).determined:
            yield name, jaxbss.separate(scene.mixture, RATE, method=name, n_sources=n_sources)


def weights(scene: Scene) -> Estimates:
    """m-FastMNMF at each weight of its prior. At 0 it is FastMNMF."""
    for gamma in (0.0, 0.003, 0.01, 0.03, 0.1):
        method = jaxbss.m_fastmnmf(gamma=gamma, n_sources=len(scene.images))
        yield f"gamma {gamma:g}", jaxbss.separate(scene.mixture, RATE, method=method)


def stages(scene: Scene) -> Estimates:
    """What each stage of `auto` adds."""
    x, n_sources = scene.mixture, len(scene.images)
    frames = (2048, 4096, 8192, 16384)
    candidates = np.stack(
        [jaxbss.auto.candidate(x, jax.random.key(0), n_fft=n, n_sources=n_sources) for n in frames]
    )
    for n_fft, images in zip(frames, candidates, strict=True):
        yield f"candidate at {n_fft}", images[:, 0]
    overlaps = [jaxbss.auto.overlap(images[:, 0], RATE) for images in candidates]
    yield "the one of least overlap", candidates[np.argmin(overlaps), :, 0]
    blended, _ = jaxbss.auto.blend(candidates, RATE)
    yield "blend", blended[:, 0]
    yield "refit", jaxbss.auto.refit(x, blended, RATE)[:, 0]


def rates(scene: Scene) -> Estimates:
    """`auto` on the scene resampled and saved at 16 bits, with its outputs brought back."""
    # By FFT: a filter's roll-off would cut the top of the band, and be scored as our error.
    length = scene.mixture.shape[1]
    for rate in (44_100, 48_000):
        x = np.round(resample(scene.mixture, length * rate // RATE, axis=1) * 2**15) / 2**15
        y = jaxbss.separate(x, rate, n_sources=len(scene.images))
        yield f"auto at {rate} Hz", resample(np.asarray(y), length, axis=1)


def others(scene: Scene) -> Estimates:
    """The other libraries, 100 iterations, at each frame that may be their best."""
    n_sources, (n_channels, length) = len(scene.images), scene.mixture.shape
    for library, method, n_basis in PEERS:
        if n_sources > n_channels and method != "fastmnmf":
            continue
        # Their demixing methods do best on as many microphones as sources, spread widest.
        spread = np.linspace(0, n_channels - 1, n_sources).astype(int)
        x = scene.mixture if method == "fastmnmf" else scene.mixture[spread]
        for n_fft in PEER_FRAMES if n_sources <= n_channels else (1024, 2048):
            np.random.seed(0)
            peer, X = peers(method, len(x))[library], np.asarray(jaxbss.stft(x, n_fft))
            try:
                with warnings.catch_warnings(action="ignore"):
                    y = jaxbss.istft(peer(X, n_sources, n_basis, 100), n_fft, length=length)
            except np.linalg.LinAlgError:
                y = None
            yield f"{library} {method} @{n_fft}", y
