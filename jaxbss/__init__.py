"""Blind separation of multichannel audio in JAX.

The names below are the whole public interface; the modules that hold them are private, except
`jaxbss.auto`, `jaxbss.metrics` and `jaxbss.talkers`. They load on first use, so that the command
starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbss.planning import catalogue

if TYPE_CHECKING:
    from jaxbss import auto as auto
    from jaxbss import metrics as metrics
    from jaxbss import talkers as talkers
    from jaxbss.algorithm.core import Algorithm as Algorithm
    from jaxbss.algorithm.core import State as State
    from jaxbss.algorithm.loop import run as run
    from jaxbss.algorithm.loop import run_with_losses as run_with_losses
    from jaxbss.algorithm.recipes import auxiva as auxiva
    from jaxbss.algorithm.recipes import cacgmm as cacgmm
    from jaxbss.algorithm.recipes import demixing as demixing
    from jaxbss.algorithm.recipes import fastmnmf as fastmnmf
    from jaxbss.algorithm.recipes import ggd_ilrma as ggd_ilrma
    from jaxbss.algorithm.recipes import ilrma as ilrma
    from jaxbss.algorithm.recipes import m_fastmnmf as m_fastmnmf
    from jaxbss.algorithm.recipes import m_ilrma as m_ilrma
    from jaxbss.algorithm.recipes import m_mnmf as m_mnmf
    from jaxbss.algorithm.recipes import mnmf as mnmf
    from jaxbss.algorithm.recipes import t_ilrma as t_ilrma
    from jaxbss.dsp.clocks.joining import Synchronized as Synchronized
    from jaxbss.dsp.clocks.joining import synchronize as synchronize
    from jaxbss.dsp.dereverberation import wpe as wpe
    from jaxbss.dsp.transform import istft as istft
    from jaxbss.dsp.transform import stft as stft
    from jaxbss.files.demo import demo_recording as demo_recording
    from jaxbss.files.states import load as load
    from jaxbss.files.states import save as save
    from jaxbss.observation import Observation as Observation
    from jaxbss.planning.notes import Note as Note
    from jaxbss.planning.notes import SeparationWarning as SeparationWarning
    from jaxbss.separation.batch import map_mixtures as map_mixtures
    from jaxbss.separation.batch import separate_batch as separate_batch
    from jaxbss.separation.long.blocks import separate_long as separate_long
    from jaxbss.separation.whole import Separation as Separation
    from jaxbss.separation.whole import separate as separate
    from jaxbss.separation.whole import separate_with_details as separate_with_details
    from jaxbss.source.model import SourceModel as SourceModel
    from jaxbss.source.network.model import SpeechModel as SpeechModel
    from jaxbss.source.voice.embedding import embed_voice as embed_voice
    from jaxbss.spatial.beamforming import beamform as beamform
    from jaxbss.spatial.localization import locate as locate
    from jaxbss.streaming.stream import Online as Online
    from jaxbss.streaming.stream import online as online
    from jaxbss.talkers.finding import Talkers as Talkers
    from jaxbss.talkers.finding import find_talkers as find_talkers
    from jaxbss.talkers.transcription import transcribe as transcribe

__version__ = "0.4.0"

_PACKAGES = ("auto", "metrics", "talkers")
_NAMES = {
    "separation.whole": ("separate", "separate_with_details", "Separation"),
    "talkers.finding": ("find_talkers", "Talkers"),
    "talkers.transcription": ("transcribe",),
    "source.network.model": ("SpeechModel",),
    "source.voice.embedding": ("embed_voice",),
    "streaming.stream": ("online", "Online"),
    "separation.batch": ("separate_batch", "map_mixtures"),
    "dsp.clocks.joining": ("synchronize", "Synchronized"),
    "separation.long.blocks": ("separate_long",),
    "dsp.transform": ("stft", "istft"),
    "algorithm.recipes": ("demixing",),
    "dsp.dereverberation": ("wpe",),
    "spatial.beamforming": ("beamform",),
    "spatial.localization": ("locate",),
    "files.states": ("save", "load"),
    "algorithm.core": ("Algorithm", "State"),
    "algorithm.loop": ("run", "run_with_losses"),
    "source.model": ("SourceModel",),
    "observation": ("Observation",),
    "planning.notes": ("Note", "SeparationWarning"),
    "files.demo": ("demo_recording",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names} | {
    catalogue.recipe_name(name): method.home.removeprefix("jaxbss.")
    for name, method in catalogue.CATALOGUE.items()
}

__all__ = [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"jaxbss.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxbss.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxbss' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
