"""Everything that is compared: each gives named estimates of a scene's sources at microphone 0."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from scipy.signal import resample

import jaxbss
from experiments.peers import peers, separated_by
from experiments.quality.scenes import RATE, Scene
from jaxbss.catalogue import entry
from jaxbss.separation.plan import METHODS
from jaxbss.signal.frames import Frame

Estimates = Iterator[tuple[str, np.ndarray | None]]  # None for a failure

PEER_FRAMES, UNDERDETERMINED_FRAMES = (4096, 8192), (1024, 2048)
# The peer, its method and its number of bases: each library's best, with its default bases.
PEERS = (
    ("pyroomacoustics", "fastmnmf", 8),
    ("pyroomacoustics", "ilrma", 2),
    ("ssspy", "gauss-iva", 0),
    ("torchiva IP", "gauss-iva", 0),
)
PEER_ITERATIONS = 100


def default(scene: Scene) -> Estimates:
    yield "auto", jaxbss.separate(scene.mixture, RATE, n_sources=len(scene.images), ref_mic=0)


def methods(scene: Scene) -> Estimates:
    """Every method of ours with its default options."""
    n_sources = len(scene.images)
    for name in METHODS:
        if n_sources <= len(scene.mixture) or not entry(name).determined:
            yield (
                name,
                jaxbss.separate(scene.mixture, RATE, method=name, n_sources=n_sources, ref_mic=0),
            )


def weights(scene: Scene) -> Estimates:
    """m-FastMNMF at each weight of its prior. At 0 it is FastMNMF."""
    for gamma in (0.0, 0.003, 0.01, 0.03, 0.1):
        method = jaxbss.m_fastmnmf(gamma=gamma, n_sources=len(scene.images))
        yield f"gamma {gamma:g}", jaxbss.separate(scene.mixture, RATE, method=method, ref_mic=0)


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
        y = jaxbss.separate(x, rate, n_sources=len(scene.images), ref_mic=0)
        yield f"auto at {rate} Hz", resample(np.asarray(y), length, axis=1)


def others(scene: Scene) -> Estimates:
    is_determined = len(scene.images) <= len(scene.mixture)
    frames = PEER_FRAMES if is_determined else UNDERDETERMINED_FRAMES
    return peer_estimates(scene.mixture, len(scene.images), frames)


def peer_estimates(mixture: np.ndarray, n_sources: int, frames: Sequence[int]) -> Estimates:
    """The other libraries that are installed, told the count, at each frame that may be best."""
    for library, method, n_basis in PEERS:
        if n_sources > len(mixture) and method != "fastmnmf":
            continue
        # Their demixing methods do best on as many microphones as sources, spread widest.
        spread = np.linspace(0, len(mixture) - 1, n_sources).astype(int)
        x = mixture if method == "fastmnmf" else mixture[spread]
        if peer := peers(method, len(x)).get(library):
            for n_fft in frames:
                y = separated_by(
                    peer, x, Frame(n_fft, n_fft // 4), n_sources, n_basis, PEER_ITERATIONS
                )
                yield f"{library.split()[0]} {method} @{n_fft}", y
