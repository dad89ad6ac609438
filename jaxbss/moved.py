"""Pickles name the module that a class or function had, so the old names still lead to it."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Each old module: where its names are now, and those that a pickle can hold.
MODULES = {
    "batch": ("separation.batch", "map_mixtures separate_batch"),
    "checks": ("planning.notes", "SeparationWarning"),
    "loop": ("algorithm.loop", "run run_with_losses"),
    "methods": (
        "algorithm.recipes",
        "auxiva demixing fastmnmf ggd_ilrma ilrma m_fastmnmf m_ilrma m_mnmf mnmf t_ilrma",
    ),
    "starts": ("algorithm.starts", "plain separated whitened"),
    "transform": ("dsp.transform", "istft stft"),
}


def forward(home: str, names: str) -> Callable[[str], Any]:
    """A module's `__getattr__` that fetches `names` from `home`, and imports it only then."""

    def find(name: str) -> Any:
        if name not in names.split():
            raise AttributeError(name)
        return getattr(importlib.import_module(f"jaxbss.{home}"), name)

    return find


def keep_old_paths() -> None:
    for old, (home, names) in MODULES.items():
        module = sys.modules[f"jaxbss.{old}"] = ModuleType(f"jaxbss.{old}")
        vars(module)["__getattr__"] = forward(home, names)
