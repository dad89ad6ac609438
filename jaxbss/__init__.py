"""Blind separation of multichannel audio in JAX.

The names below are the whole public interface; the modules that hold them are private, except
`jaxbss.auto` and `jaxbss.metrics`. They load on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxbss import auto as auto
    from jaxbss import metrics as metrics
    from jaxbss.algorithm import Algorithm as Algorithm
    from jaxbss.algorithm import State as State
    from jaxbss.batch import map_mixtures as map_mixtures
    from jaxbss.batch import separate_batch as separate_batch
    from jaxbss.checks import SeparationWarning as SeparationWarning
    from jaxbss.files.demo import demo_recording as demo_recording
    from jaxbss.loop import run as run
    from jaxbss.loop import run_with_losses as run_with_losses
    from jaxbss.methods import auxiva as auxiva
    from jaxbss.methods import demixing as demixing
    from jaxbss.methods import fastmnmf as fastmnmf
    from jaxbss.methods import ggd_ilrma as ggd_ilrma
    from jaxbss.methods import ilrma as ilrma
    from jaxbss.methods import m_fastmnmf as m_fastmnmf
    from jaxbss.methods import m_ilrma as m_ilrma
    from jaxbss.methods import m_mnmf as m_mnmf
    from jaxbss.methods import mnmf as mnmf
    from jaxbss.methods import t_ilrma as t_ilrma
    from jaxbss.observation import Observation as Observation
    from jaxbss.separation import Separation as Separation
    from jaxbss.separation import separate as separate
    from jaxbss.separation import separate_with_details as separate_with_details
    from jaxbss.source.model import SourceModel as SourceModel
    from jaxbss.transform import istft as istft
    from jaxbss.transform import stft as stft

__version__ = "0.1.0"

_PACKAGES = ("auto", "metrics")
_NAMES = {
    "separation": ("separate", "separate_with_details", "Separation"),
    "batch": ("separate_batch", "map_mixtures"),
    "transform": ("stft", "istft"),
    "methods": (
        *("auxiva", "ilrma", "t_ilrma", "ggd_ilrma", "m_ilrma"),
        *("mnmf", "m_mnmf", "fastmnmf", "m_fastmnmf", "demixing"),
    ),
    "algorithm": ("Algorithm", "State"),
    "loop": ("run", "run_with_losses"),
    "source.model": ("SourceModel",),
    "observation": ("Observation",),
    "checks": ("SeparationWarning",),
    "files.demo": ("demo_recording",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"jaxbss.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxbss.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxbss' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
