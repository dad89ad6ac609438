"""Spectrograms of similar lengths share a method's programs, since silent frames change nothing."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np

from jaxbss.kernels.lengths import resized, round_frames, shared_length
from jaxbss.kernels.programs import F, compiled, is_traced
from jaxbss.source.model import SourceModel
from jaxbss.source.nmf import NMFState
from jaxbss.spatial.cacgmm import CACGMM, CACGMMState
from jaxbss.spatial.model import SpatialModel


def at_any_length(
    *static: str, gives_frames: bool = False, always: bool = False
) -> Callable[[F], F]:
    """`compiled`, for a function of algorithms, their states and a spectrogram `X`.

    It returns states, or with `gives_frames` an array whose last axis is the frames. With `always`
    it pads the first length too, so that its rounding cannot depend on what was called before.
    """

    def decorate(function: Any) -> Any:
        jitted, signature = compiled(*static)(function), inspect.signature(function)

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            given = signature.bind(*arguments, **options)
            if is_traced(given.args) or not _can_pad(X := given.arguments["X"], _parts(given.args)):
                return jitted(*given.args)
            length = round_frames(X.shape[-1]) if always else shared_length(X)
            if length == (n_frames := X.shape[-1]):
                return jitted(*given.args)
            for name in ("X", "activation", "masks"):
                if np.shape(given.arguments.get(name, 0))[-1:] == (n_frames,):
                    given.arguments[name] = resized(given.arguments[name], length)
            result = jitted(*_with_frames(given.args, length))
            return resized(result, n_frames) if gives_frames else _with_frames(result, n_frames)

        return call

    return decorate


def _can_pad(X: Any, parts: list[Any]) -> bool:
    """Other models may count silent frames. What does not fit goes on as it is, to be refused."""
    framed = (getattr(part, name) for part in parts if (name := _framed_field(part)))
    return (
        getattr(X, "ndim", 0) == 3
        and all(part._ignores_silence for part in parts if isinstance(part, SourceModel))
        and all(part.whitened for part in parts if isinstance(part, SpatialModel))
        and all(np.shape(array)[-1] == X.shape[-1] for array in framed)
    )


def _with_frames(tree: Any, n_frames: int) -> Any:
    def resize(part: Any) -> Any:
        if not (name := _framed_field(part)):
            return part
        # Even in a silent frame, some source must have a weight.
        array = resized(getattr(part, name), n_frames, fill=name == "weight")
        if name == "activity":  # not by `replace`, which would check it again
            return jax.tree.map(lambda _: array, part)
        return part._replace(**{name: array})

    return jax.tree.map(resize, tree, is_leaf=_is_part)


def _framed_field(part: Any) -> str | None:
    """The name of its array that has a column for each frame."""
    if isinstance(part, CACGMM):
        return "activity" if part.activity is not None and part.activity.shape[1] > 1 else None
    if isinstance(part, CACGMMState):
        return "weight" if part.axis.value == "frame" else None
    return "activation" if isinstance(part, NMFState) else None


def _is_part(node: Any) -> bool:
    return isinstance(node, SourceModel | SpatialModel | NMFState | CACGMMState)


def _parts(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, _is_part)
