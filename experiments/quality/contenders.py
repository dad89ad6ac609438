"""Everything that is compared: the methods for so many sources and channels, by name."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from scipy.signal import resample

import jaxbss
from experiments.peers import peers, separated_by
from experiments.quality.scenes import RATE
from jaxbss.catalogue import entry
from jaxbss.separation.plan import METHODS
from jaxbss.signal.frames import Frame

Methods = dict[str, Any]  # as `jaxbss.evaluate` takes them
Estimates = Iterator[tuple[str, np.ndarray | None]]  # None for a failure

CANDIDATE_FRAMES = (2048, 4096, 8192, 16384)
PEER_FRAMES, UNDERDETERMINED_FRAMES = (4096, 8192), (1024, 2048)
# The peer, its method and its number of bases: each library's best, with its default bases.
PEERS = (
    ("pyroomacoustics", "fastmnmf", 8),
    ("pyroomacoustics", "ilrma", 2),
    ("ssspy", "gauss-iva", 0),
    ("torchiva IP", "gauss-iva", 0),
)
PEER_ITERATIONS = 100


def default(n_sources: int, n_channels: int) -> Methods:
    return {"auto": "auto"}


def methods(n_sources: int, n_channels: int) -> Methods:
    """Every method of ours with its default options."""
    return {name: name for name in METHODS if n_sources <= n_channels or not entry(name).determined}


def weights(n_sources: int, n_channels: int) -> Methods:
    """m-FastMNMF at each weight of its prior. At 0 it is FastMNMF."""
    gammas = (0.0, 0.003, 0.01, 0.03, 0.1)
    return {f"gamma {g:g}": jaxbss.m_fastmnmf(gamma=g, n_sources=n_sources) for g in gammas}


def stages(n_sources: int, n_channels: int) -> Methods:
    """What each stage of `auto` adds."""

    def stage(index: int, x: np.ndarray, rate: int) -> np.ndarray:
        return _stages(x.tobytes(), n_sources, n_channels)[index][:, 0]

    names = [f"candidate at {n_fft}" for n_fft in CANDIDATE_FRAMES]
    names += ["the one of least overlap", "blend", "refit"]
    return {name: partial(stage, index) for index, name in enumerate(names)}


@lru_cache(maxsize=1)
def _stages(samples: bytes, n_sources: int, n_channels: int) -> list[np.ndarray]:
    x, key = np.frombuffer(samples, np.float32).reshape(n_channels, -1), jax.random.key(0)
    candidates = np.stack(
        [jaxbss.auto.candidate(x, key, n_fft=n, n_sources=n_sources) for n in CANDIDATE_FRAMES]
    )
    overlaps = [jaxbss.auto.overlap(images[:, 0], RATE) for images in candidates]
    blended, _ = jaxbss.auto.blend(candidates, RATE)
    least = candidates[np.argmin(overlaps)]
    return [*candidates, least, blended, jaxbss.auto.refit(x, blended, RATE)]


def rates(n_sources: int, n_channels: int) -> Methods:
    """`auto` on the scene resampled and saved at 16 bits, with its outputs brought back."""

    def at(higher: int, x: np.ndarray, rate: int) -> np.ndarray:
        # By FFT: a filter's roll-off would cut the top of the band, and be scored as our error.
        saved = np.round(resample(x, x.shape[1] * higher // rate, axis=1) * 2**15) / 2**15
        y = jaxbss.separate(saved, higher, n_sources=n_sources, ref_mic=0)
        return resample(np.asarray(y), x.shape[1], axis=1)

    return {f"auto at {rate} Hz": partial(at, rate) for rate in (44_100, 48_000)}


def others(n_sources: int, n_channels: int, frames: Sequence[int] = ()) -> Methods:
    """The other libraries that are installed, told the count, at each frame that may be best."""

    def run(library: str, method: str, n_basis: int, n_fft: int, x: np.ndarray, rate: int) -> Any:
        # Their demixing methods do best on as many microphones as sources, spread widest.
        x = x if method == "fastmnmf" else x[np.linspace(0, len(x) - 1, n_sources).astype(int)]
        peer, frame = peers(method, len(x))[library], Frame(n_fft, n_fft // 4)
        if (y := separated_by(peer, x, frame, n_sources, n_basis, PEER_ITERATIONS)) is None:
            raise np.linalg.LinAlgError("a singular matrix, or NaN")
        return y

    is_determined = n_sources <= n_channels
    return {
        f"{library.split()[0]} {method} @{n_fft}": partial(run, library, method, n_basis, n_fft)
        for library, method, n_basis in PEERS
        if (is_determined or method == "fastmnmf") and library in peers(method, n_sources)
        for n_fft in frames or (PEER_FRAMES if is_determined else UNDERDETERMINED_FRAMES)
    }


def peer_estimates(mixture: np.ndarray, n_sources: int, frames: Sequence[int]) -> Estimates:
    for name, method in others(n_sources, len(mixture), frames).items():
        try:
            yield name, method(mixture, RATE)
        except np.linalg.LinAlgError:
            yield name, None
