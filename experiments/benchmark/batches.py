"""On whichever device JAX has: plain calls against traced ones, and batches against PyTorch."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

import jaxbss
from experiments.benchmark.methods import N_BASIS, N_FFT, N_ITER, Row, solve, spectrogram
from experiments.benchmark.timing import RATE, best, images, recording, seconds
from experiments.peers import import_torchiva

M_ILRMA: dict[str, Any] = {"method": "m-ilrma", "n_fft": N_FFT, "hop_length": N_FFT // 2}
TAPS, DELAY, WPE_ITERATIONS = 10, 3, 3  # the defaults of `wpe`


def against_traced(sizes: list[int]) -> Iterator[Row]:
    """`separate_batch` and the traced call both start from NumPy arrays. One mixture is 8 s."""
    x = recording(2)
    for size in sizes:
        batch = np.stack([np.roll(x, 999 * k, 1) for k in range(size)])
        for n_iter in (1, N_ITER):
            options = M_ILRMA | {"n_iter": n_iter}
            plain = partial(jaxbss.separate_batch, sample_rate=RATE, **options)
            one = partial(jaxbss.separate, sample_rate=RATE, **options)
            traced = partial(jaxbss.map_mixtures, one)
            yield {"batch": size, "iterations": n_iter} | _plain_and_traced(plain, traced, batch)


def calls() -> Iterator[Row]:
    """The public calls, from NumPy arrays, at a small and a large size."""
    for n_channels, duration in ((2, 8), (5, 37)):
        sources = images(n_channels, duration)[:2]
        x, rng = sources.sum(0), np.random.default_rng(0)
        X = np.asarray(jaxbss.stft(x, N_FFT))
        masks = rng.random((2, *X.shape[1:]), np.float32)
        places = rng.uniform(-0.05, 0.05, (n_channels, 2))
        separate = partial(jaxbss.separate, sample_rate=RATE, n_sources=2)
        jobs: dict[str, tuple] = {
            "separate, auto": (separate, x),
            "separate, m-ILRMA": (partial(separate, **M_ILRMA), x),
            "stft": (partial(jaxbss.stft, n_fft=N_FFT), x),
            "istft": (partial(jaxbss.istft, n_fft=N_FFT), X),
            "wpe": (jaxbss.wpe, X),
            "beamform": (jaxbss.beamform, X, masks),
            "locate": (partial(jaxbss.locate, positions=places, sample_rate=RATE), X),
            "bss_eval": (jaxbss.metrics.bss_eval, sources[:, 0], x[:2]),
            "si_sdr": (jaxbss.metrics.si_sdr, sources[:, 0], x[:2]),
            "embed_voice": (partial(jaxbss.embed_voice, sample_rate=RATE), x[0]),
        }
        for name, (call, *arrays) in jobs.items():
            row = {"call": name, "channels": n_channels, "seconds of sound": duration}
            yield row | _plain_and_traced(call, call, *arrays)


def _plain_and_traced(plain: Callable, traced: Callable, *arrays: np.ndarray) -> Row:
    both = {"plain": partial(plain, *arrays), "traced": partial(jax.jit(traced), *arrays)}
    firsts = {f"first {name} call": seconds(call) for name, call in both.items()}
    ours, under_jit = np.min([[best(call, 0.5) for call in both.values()] for _ in range(2)], 0)
    return {"plain": ours, "traced": under_jit, "ratio": ours / under_jit} | firsts


def against_pytorch(sizes: list[int]) -> Iterator[Row]:
    """Both sides start from spectrograms that are on the device already."""
    if not find_spec("torch") or not import_torchiva():
        yield {"failure": "torch and torchiva are not installed: see docs/speed.md"}
        return
    import torch

    contests = [
        ("m-ILRMA", partial(solve, jaxbss.m_ilrma()), partial(_torchiva_seconds, "NMF"), (2, 4)),
        ("AuxIVA", partial(solve, jaxbss.auxiva()), partial(_torchiva_seconds, "Laplace"), (2,)),
        ("wpe", jaxbss.wpe, partial(_torch_seconds, wpe_in_pytorch), (2, 6)),
    ]
    for method, ours, peer, channels in contests:
        mapped = jax.jit(partial(jaxbss.map_mixtures, ours))
        for n_channels, size in ((n, size) for n in channels for size in sizes):
            row: Row = {"method": method, "channels": n_channels, "batch": size}
            one = np.asarray(spectrogram(n_channels))
            X = np.broadcast_to(one / one.std(), (size, *one.shape))
            try:
                seconds(call := partial(mapped, jax.device_put(X)))
                row["seconds"] = best(call)
                row["its seconds"] = peer(X)
                row["ratio"] = row["its seconds"] / row["seconds"]
            except (torch.OutOfMemoryError, jax.errors.JaxRuntimeError) as error:
                row["failure"] = str(error)[:60]
            torch.cuda.empty_cache()
            yield row


def _torchiva_seconds(model: str, X: np.ndarray) -> float:
    """By its fastest rule."""
    torchiva = import_torchiva()

    def separated(rule: str, X: Any) -> Any:
        source = torchiva.NMFModel(N_BASIS) if model == "NMF" else torchiva.LaplaceModel()
        count = {} if rule == "AuxIVA_IP2" else {"n_src": X.shape[1]}
        return getattr(torchiva, rule)(n_iter=N_ITER, model=source, **count)(X)

    rules = ["T_ISS", "AuxIVA_IP"] + ["AuxIVA_IP2"] * (X.shape[1] == 2)
    return min(_torch_seconds(partial(separated, rule), X) for rule in rules)


def _torch_seconds(function: Callable[[Any], Any], X: np.ndarray) -> float:
    """Warm, on JAX's kind of device. A CPU takes mixtures in turn, so there one is timed."""
    import torch

    on_gpu = jax.default_backend() == "gpu"
    batch = torch.from_numpy(np.array(X if on_gpu else X[:1])).to("cuda" if on_gpu else "cpu")

    @torch.inference_mode()
    def call() -> None:
        function(batch)
        if on_gpu:
            torch.cuda.synchronize()

    call()
    return best(call, 0.5) * len(X) / len(batch)


def wpe_in_pytorch(X: Any) -> Any:
    """The equations as they stand, on (batch, channels, bins, frames)."""
    import torch

    y = x = X.transpose(1, 2)
    padded = torch.nn.functional.pad(x, (DELAY + TAPS - 1, 0))
    past = torch.cat([padded[..., tap : tap + x.shape[-1]] for tap in range(TAPS)], 2)
    for _ in range(WPE_ITERATIONS):
        weighted = past / y.abs().square().mean(2, keepdim=True).clamp(min=1e-10)
        y = x - torch.linalg.solve(weighted @ past.mH, weighted @ x.mH).mH @ past
    return y.transpose(1, 2)
