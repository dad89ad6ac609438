"""The other libraries behind one signature: (X, n_sources, n_basis, n_iter) -> Y.

X is (channels, bins, frames), and Y is (sources, bins, frames) as the first microphone hears it.
"""

import importlib.metadata
import importlib.util
import runpy
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import pyroomacoustics as pra
from ssspy.bss import ilrma, iva, mnmf

from jaxbss.signal.frames import Frame
from jaxbss.signal.transform import analyse, synthesise

Peer = Callable[[np.ndarray, int, int, int], np.ndarray]


def separated_by(
    peer: Peer, x: np.ndarray, frame: Frame, n_sources: int, n_basis: int, n_iter: int
) -> np.ndarray | None:
    """From waveforms to waveforms, from a fixed seed. None if the peer fails or gives NaN."""
    np.random.seed(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            Y = np.complex64(peer(analyse(x, *frame), n_sources, n_basis, n_iter))
    except np.linalg.LinAlgError:
        return None
    return synthesise(Y, *frame, x.shape[1]) if np.isfinite(Y).all() else None


def _pra(
    name: str, dtype: type, X: np.ndarray, n_sources: int, n_basis: int, n_iter: int
) -> np.ndarray:
    name, _, model = name.partition(" ")
    options = {"model": model} if model else {"n_components": n_basis}
    frames_first = np.ascontiguousarray(X.T, dtype)
    return getattr(pra.bss, name)(frames_first, n_src=n_sources, n_iter=n_iter, **options).T


def _ssspy(
    kind: type, X: np.ndarray, n_sources: int, n_basis: int, n_iter: int, **options: Any
) -> np.ndarray:
    options |= {} if issubclass(kind, iva.IVABase) else {"n_basis": n_basis}
    if issubclass(kind, mnmf.MNMFBase):
        options["n_sources"] = n_sources
    return kind(record_loss=False, **options)(X.astype(np.complex128), n_iter=n_iter)


def import_torchiva() -> Any:
    """The package, or None if it is not installed."""
    # It imports torchaudio, but needs it only to read files and for a neural model.
    if "torchaudio" not in sys.modules:
        sys.modules["torchaudio"] = sys.modules["torchaudio.transforms"] = mock.Mock()
    return importlib.util.find_spec("torchiva") and importlib.import_module("torchiva")


def _torchiva(
    rule: str, model: str, X: np.ndarray, n_sources: int, n_basis: int, n_iter: int
) -> np.ndarray:
    import torch

    torchiva = import_torchiva()
    source = torchiva.NMFModel(n_basis) if model == "NMF" else getattr(torchiva, f"{model}Model")()
    with torch.inference_mode():
        sources = {} if rule == "AuxIVA_IP2" else {"n_src": n_sources}
        separator = getattr(torchiva, rule)(n_iter=n_iter, model=source, **sources)
        return separator(torch.from_numpy(np.array(X, np.complex64, order="C"))).numpy()


def _torchaudio(functional: Any, X: Any, mask: Any, kind: str) -> Any:
    speech, noise = functional.psd(X, mask), functional.psd(X, 1 - mask)
    if kind == "mvdr":
        weights = functional.mvdr_weights_souden(speech, noise, 0, diagonal_loading=False)
    else:  # its power method finds the same eigenvector
        steering = functional.rtf_power(speech, noise, 0, n_iter=300, diagonal_loading=False)
        steering = steering / steering[..., :1]
        weights = functional.mvdr_weights_rtf(steering, noise, 0, diagonal_loading=False)
    return functional.apply_beamforming(weights, X)


def _asteroid(module: Any, X: Any, mask: Any, kind: str) -> Any:
    sums = (module.compute_scm(X[None], weights[None]) for weights in (mask, 1 - mask))
    if kind == "mvdr":
        return module.SoudenMVDRBeamformer()(X[None], *sums, 0)[0]
    unloaded = {"condition_scm": lambda scm, eps: scm}  # as torchaudio's are
    with mock.patch.dict(module.GEVBeamformer.forward.__globals__, unloaded):
        return module.GEVBeamformer()(X[None], *sums)[0]


def beamformers() -> dict[str, Callable[[np.ndarray, np.ndarray, str], np.ndarray]]:
    """The installed peers' (X, masks, "mvdr" or "gev") -> Y.

    Their beamformers need PyTorch alone, so each one's file is read without its package, whose
    other parts need CUDA or a dozen more libraries.
    """
    files = {"torchaudio": "functional/functional.py", "asteroid": "dsp/beamforming.py"}

    def call(name: str, module: Any, X: np.ndarray, masks: np.ndarray, kind: str) -> np.ndarray:
        import torch

        one = partial(_torchaudio if name == "torchaudio" else _asteroid, module)
        with torch.inference_mode():
            X, masks = torch.from_numpy(X), torch.from_numpy(masks)
            return torch.stack([one(X, mask, kind) for mask in masks]).numpy()

    found = {}
    for name, file in files.items():
        with suppress(importlib.metadata.PackageNotFoundError):
            path = importlib.metadata.distribution(name).locate_file(f"{name}/{file}")
            import torch  # noqa: F401  (before the stand-ins, whose removal would unload it)

            stand_ins = ("torchaudio", "torchaudio._internal.module_utils", "torchaudio.functional")
            modules = dict.fromkeys((*stand_ins, "torchaudio.functional.filtering"), mock.Mock())
            with mock.patch.dict(sys.modules, modules):
                names = runpy.run_path(str(path), run_name="torchaudio.functional.functional")
            found[name] = partial(call, name, SimpleNamespace(**names))
    return found


def peers(method: str, n_channels: int) -> dict[str, Peer]:
    """Every installed implementation of a method, under each setting that may be its fastest."""
    pra_name, ssspy_class, torchiva_model = {
        "auxiva": ("auxiva laplace", iva.AuxLaplaceIVA, "Laplace"),
        "gauss-iva": ("auxiva gauss", iva.AuxGaussIVA, "Gauss"),
        "ilrma": ("ilrma", ilrma.GaussILRMA, "NMF"),
        "fastmnmf": ("fastmnmf2", mnmf.FastGaussMNMF, None),
        "mnmf": (None, mnmf.GaussMNMF, None),
    }[method]
    found: dict[str, Peer] = {"ssspy": partial(_ssspy, ssspy_class)}
    if n_channels == 2 and not issubclass(ssspy_class, mnmf.MNMFBase):
        found["ssspy IP2"] = partial(_ssspy, ssspy_class, spatial_algorithm="IP2")
    if pra_name:
        found["pyroomacoustics"] = partial(_pra, pra_name, np.complex128)
        found["pyroomacoustics float32"] = partial(_pra, pra_name, np.complex64)
    if torchiva_model and importlib.util.find_spec("torchiva"):
        rules = {"ISS": "T_ISS", "IP": "AuxIVA_IP"} | (
            {"IP2": "AuxIVA_IP2"} if n_channels == 2 else {}
        )
        for label, rule in rules.items():
            found[f"torchiva {label}"] = partial(_torchiva, rule, torchiva_model)
    return found
