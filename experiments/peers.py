"""The other libraries behind one signature: (X, n_sources, n_basis, n_iter) -> Y.

X is (channels, bins, frames), and Y is (sources, bins, frames) as the first microphone hears it.
"""

import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pyroomacoustics as pra
from ssspy.bss import ilrma, iva, mnmf

Peer = Callable[[np.ndarray, int, int, int], np.ndarray]


def _pra(
    name: str, dtype: type, X: np.ndarray, n_sources: int, n_basis: int, n_iter: int
) -> np.ndarray:
    bases = {} if name == "auxiva" else {"n_components": n_basis}
    frames_first = np.ascontiguousarray(X.T, dtype)
    return getattr(pra.bss, name)(frames_first, n_src=n_sources, n_iter=n_iter, **bases).T


def _ssspy(kind: type, X: np.ndarray, n_sources: int, n_basis: int, n_iter: int) -> np.ndarray:
    options = {} if issubclass(kind, iva.IVABase) else {"n_basis": n_basis}
    if issubclass(kind, mnmf.MNMFBase):
        options["n_sources"] = n_sources
    return kind(record_loss=False, **options)(X.astype(np.complex128), n_iter=n_iter)


def import_torchiva() -> Any:
    """The package, or None if it is not installed."""
    # It imports torchaudio, but needs it only to read files and for a neural model.
    if "torchaudio" not in sys.modules and importlib.util.find_spec("torchaudio") is None:
        sys.modules["torchaudio"] = sys.modules["torchaudio.transforms"] = mock.Mock()
    return importlib.util.find_spec("torchiva") and importlib.import_module("torchiva")


def _torchiva(
    rule: str, model: str, X: np.ndarray, n_sources: int, n_basis: int, n_iter: int
) -> np.ndarray:
    import torch

    torchiva = import_torchiva()
    source = torchiva.NMFModel(n_basis) if model == "nmf" else torchiva.LaplaceModel()
    with torch.inference_mode():
        sources = {} if rule == "AuxIVA_IP2" else {"n_src": n_sources}
        separator = getattr(torchiva, rule)(n_iter=n_iter, model=source, **sources)
        return separator(torch.from_numpy(np.array(X, np.complex64, order="C"))).numpy()


def peers(method: str, n_channels: int) -> dict[str, Peer]:
    """Every installed implementation of a method, under each setting that may be its fastest."""
    pra_name, ssspy_class, torchiva_model = {
        "auxiva": ("auxiva", iva.AuxLaplaceIVA, "laplace"),
        "gauss-iva": (None, iva.AuxGaussIVA, None),
        "ilrma": ("ilrma", ilrma.GaussILRMA, "nmf"),
        "fastmnmf": ("fastmnmf2", mnmf.FastGaussMNMF, None),
        "mnmf": (None, mnmf.GaussMNMF, None),
    }[method]
    found: dict[str, Peer] = {"ssspy": partial(_ssspy, ssspy_class)}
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
