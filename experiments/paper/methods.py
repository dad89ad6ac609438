"""The methods that are compared, the user's own among them, and what each experiment tries."""

import hashlib
import re
import runpy
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxbss
from jaxbss.io.formats import FileError

N_FFT = 1024
GAMMAS = (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1)
BASES = (2, 5, 10, 30)
FRAMES = (1024, 2048, 4096, 8192)
CHECKPOINTS = 10
METHOD_NAME = re.compile(r"[a-z][a-z0-9 =.+-]{0,39}")

_NMF = {"n_basis": 10, "nmf_start": "random"}
_MINVOL = _NMF | {"eta": 0.5}
_ANNEALED = _MINVOL | {"gamma": 0.02, "anneal": 1}
_TAPS = {"n_taps": 2}
RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    "auxiva": ("auxiva", {"model": "laplace"}),
    "mnmf": ("mnmf", _NMF),
    "t-ilrma": ("t_ilrma", _NMF | {"nu": 1000.0, "domain": 10.0}),
    "t-ilrma p=1": ("t_ilrma", _NMF | {"nu": 1000.0, "domain": 1.0}),
    "ggd-ilrma": ("ggd_ilrma", _NMF | {"beta": 1.99, "domain": 0.5}),
    "ilrma": ("ilrma", _NMF),
    "ilrma k=2": ("ilrma", _NMF | {"n_basis": 2}),
    "m-mnmf": ("m_mnmf", _MINVOL | {"gamma": 0.003}),
    "m-mnmf snpa": ("m_mnmf", _MINVOL | {"gamma": 0.003, "nmf_start": "snpa"}),
    "m-ilrma": ("m_ilrma", _MINVOL | {"gamma": 0.02}),
    "m-ilrma snpa": ("m_ilrma", _MINVOL | {"gamma": 0.02, "nmf_start": "snpa"}),
    "m-ilrma annealed": ("m_ilrma", _ANNEALED),
    "ilrma taps": ("ilrma", _NMF | _TAPS),
    "m-ilrma taps annealed": ("m_ilrma", _ANNEALED | _TAPS),
}


class Trial(NamedTuple):
    """One run of a method on a mixture. It gives a row of scores for each value of its sweep."""

    method: str
    sweep: str = ""
    values: tuple[float, ...] = ()

    @property
    def settings(self) -> list[str]:
        return [f"{self.sweep}={value:g}" for value in self.values] or [self.sweep]


def trials(experiment: str, iterations: int, own_file: Path | None, brief: bool) -> list[Trial]:
    """What is run on every mixture. `brief` leaves out most of what a sweep must compile anew."""
    ilrmas = ("ilrma", "m-ilrma", "m-ilrma annealed")
    if experiment == "diagnostics":
        return [Trial(name, "diagnostics") for name in (*ilrmas, "m-ilrma snpa")]
    if experiment == "sweeps":
        stride = max(1, iterations // CHECKPOINTS)
        checkpoints = tuple(range(stride, iterations + 1, stride))
        swept = ("m-ilrma",) if brief else ilrmas
        traced = swept if brief else ("auxiva", *ilrmas, "m-mnmf")
        bases, frames = ((2, 10), FRAMES[:2]) if brief else (BASES, FRAMES)
        return [
            *(Trial(name, "gamma", GAMMAS) for name in swept if name != "ilrma"),
            *(Trial(name, "bases", (count,)) for name in swept for count in bases),
            *(Trial(name, "frame", (n_fft,)) for name in swept for n_fft in frames),
            *(Trial(name, "iterations", checkpoints) for name in traced),
        ]
    return [Trial(name) for name in (*RECIPES, *own_methods(own_file))]


def build(name: str, own_file: Path | None, **changes: Any) -> jaxbss.Algorithm | Callable:
    """The method of that name, from the paper's start: identity matrices and random factors."""
    if name not in RECIPES:
        return own_methods(own_file)[name]
    recipe, options = RECIPES[name]
    update = {} if "mnmf" in recipe else {"update": "ip"}
    return getattr(jaxbss, recipe)(start="plain", **update, **options | changes)


def describe(name: str, own_file: Path | None) -> str:
    """Text that changes whenever the method's options do."""
    if name in RECIPES or own_file is None:
        recipe, options = RECIPES[name]
        return " ".join([recipe, *(f"{key}={value}" for key, value in options.items())])
    leaves = jax.tree.leaves(method) if not callable(method := build(name, own_file)) else []
    content = own_file.read_bytes() + b"".join(jax.numpy.asarray(x).tobytes() for x in leaves)
    return f"own code={hashlib.sha256(content).hexdigest()[:10]}"


def own_methods(path: Path | None) -> dict[str, jaxbss.Algorithm | Callable]:
    """The dictionary `METHODS` of a Python file."""
    if path is None:
        return {}
    try:
        return _load(path, path.read_bytes())
    except OSError as error:
        raise FileError.unreadable(error.filename or path, error) from None


@cache
def _load(path: Path, _content: bytes) -> dict[str, jaxbss.Algorithm | Callable]:
    """A worker outlives a run, so the cache must notice an edit."""
    methods = runpy.run_path(str(path)).get("METHODS")
    if not isinstance(methods, dict) or not methods:
        raise FileError(path, 'define METHODS = {"name": method} in it.')
    for name, method in methods.items():
        if name in RECIPES or not METHOD_NAME.fullmatch(str(name).strip()) or name != name.strip():
            raise FileError(
                path,
                f"rename the method {name!r}. A name is new, starts with a letter, and has up to "
                "40 lower-case letters, digits, inner spaces and = . + -",
            )
        if not (isinstance(method, jaxbss.Algorithm) or callable(method)):
            raise FileError(path, f"make {name!r} an algorithm, or a function of (x, sample_rate).")
    return methods
