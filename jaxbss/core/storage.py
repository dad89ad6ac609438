"""Saving an algorithm and its state. docs/algorithms.md gives the format."""

import dataclasses
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree import structure

from jaxbss import catalogue
from jaxbss.core.algorithm import Algorithm, State, checked_state
from jaxbss.core.recipes import build
from jaxbss.io.archive import read_archive, write_archive
from jaxbss.io.formats import FileError
from jaxbss.kernels.pytree import Label

FORMAT = 2  # where the header has `parts`. A file of one of our recipes has none, and is format 1
MATRIX = "state.whitening.matrix"  # (channels, channels, bins); the second leaf of every state
OPTION = "options."  # before the name of one that is an array, which the header could not hold
MAX_GUESSES = 8
T = TypeVar("T")
Arrays = dict[str, Any]


def save(path: str | PathLike[str], algo: Algorithm, state: State) -> None:
    """Write a state with its recipe and options, whole or not at all, as an `.npz` archive.

    Of a `combine` or a model of your own, the arrays are saved and the code is not: see `load`.

    Raises:
        ValueError: if the state is not one of `algo`.
        OSError: if the file cannot be written. One that was there before is kept.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.m_ilrma(gamma=0.05)
        >>> jaxbss.save("state.npz", algo, algo.init(X, jax.random.key(0)))
        >>> algo, state = jaxbss.load("state.npz")
    """
    if not isinstance(algo, Algorithm):
        raise ValueError("expected a recipe's result before the state: save(path, algo, state)")
    arrays = _on_host(_named("state", checked_state(algo, state)))
    layout = _layout(algo, arrays[MATRIX], arrays)
    _filled("state", layout, arrays, algo.name)
    if not all(label in _labels(layout) for label in _labels(state)):
        raise ValueError(f"the state is not one of {algo.name}: give the recipe that made it")
    leaves = _on_host(_named("algo", algo))
    options = _options(algo, {})
    whole = _is_rebuilt(algo, options | (given := _array_options(algo)))
    header = {"format": 1, "recipe": algo.name, "options": options, "whole": whole}
    header |= {} if whole else {"format": FORMAT, "parts": _parts(algo)}
    own = _on_host({OPTION + key: value for key, value in given.items()}) if whole else leaves
    write_archive(Path(path), header, arrays | own)


def load(path: str | PathLike[str], algo: Algorithm | None = None) -> tuple[Algorithm, State]:
    """The algorithm and the state that `save` wrote. Loading runs no code from the file.

    Args:
        path: the file.
        algo: needed where the file cannot name its recipe. For one that you combined, give an
            algorithm built the same way, and get it back with the saved arrays. For a state
            stored by `np.savez(path, *jax.tree.leaves(state))`, give the one that made it.

    Raises:
        ValueError: if the file is unreadable or damaged, or is for another recipe than `algo`.

    Example:
        >>> X = jaxbss.stft(jaxbss.demo_recording().mixture, n_fft=1024, hop_length=512)
        >>> algo = jaxbss.auxiva()
        >>> np.savez("leaves.npz", *jax.tree.leaves(algo.init(X, jax.random.key(0))))
        >>> algo, state = jaxbss.load("leaves.npz", algo)
    """
    if not isinstance(algo, Algorithm | None):
        raise ValueError(f"algo must be a recipe's result, such as ilrma(), but got {algo!r}")
    try:
        header, arrays = read_archive(Path(path))
    except OSError as error:
        raise FileError.unreadable(path, error) from error
    except ValueError as error:
        raise FileError(path, f"is damaged or no saved state ({error}). Save it again.") from error
    try:
        return _from_leaves(algo, arrays) if header is None else _from_names(header, algo, arrays)
    except ValueError as error:
        raise FileError(path, str(error)) from error


def _from_leaves(algo: Algorithm | None, arrays: Arrays) -> tuple[Algorithm, State]:
    if algo is None:
        raise ValueError("it names no recipe. For a list of leaves, write load(path, algo).")
    leaves = list(arrays.values())
    matrix = leaves[1] if len(leaves) > 1 else None
    layout: Any = structure(_layout(algo, matrix, arrays))
    if layout.num_leaves == len(leaves):
        arrays = _on_host(_named("state", checked_state(algo, layout.unflatten(leaves))))
    return algo, _filled("state", _layout(algo, matrix, arrays), arrays, algo.name)


def _from_names(header: Any, given: Algorithm | None, arrays: Arrays) -> tuple[Algorithm, State]:
    match header:
        case {"format": int(number)} if number > FORMAT:
            raise ValueError(f"it has format {number}, and this is {FORMAT}. Upgrade jaxbss.")
        case {"format": 1 | 2, "recipe": str(name), "options": dict(options), "whole": bool(whole)}:
            pass
        case _:
            raise ValueError("its header is not that of a saved state. Save it again.")
    if whole:
        own = {key: arrays.pop(key) for key in list(arrays) if key.startswith(OPTION)}
        algo = build(name, **options | {key[len(OPTION) :]: own[key] for key in own})
    elif given is None:
        raise ValueError("it holds a model of your own. Build it again and write load(path, algo).")
    elif (parts := header.get("parts", _parts(given))) != _parts(given):
        raise ValueError(f"it is a state of {parts}, not of the recipe given, {_parts(given)}.")
    else:
        own = {key: arrays.pop(key) for key in list(arrays) if key.startswith("algo.")}
        algo = _filled("algo", given, own, name)
    if given is not None and (
        given.name != name or not options.items() <= _options(given, options).items()
    ):
        raise ValueError(f"it is a state of {name} with {options}, not of the recipe given.")
    return algo, _filled("state", _layout(algo, arrays.get(MATRIX), arrays), arrays, name)


def _layout(algo: Algorithm, matrix: np.ndarray | None, arrays: Arrays) -> State:
    """The shapes of `algo`'s state, for the spectrogram that would give these arrays."""
    if matrix is None or matrix.ndim != 3 or matrix.dtype.name not in ("complex64", "complex128"):
        raise ValueError("the arrays are not those of one state: store a batch's one by one.")
    if jax.dtypes.canonicalize_dtype(matrix.dtype) != matrix.dtype:
        raise ValueError("the state is in float64: turn on jax_enable_x64 to keep its precision.")
    # Every start gives the same layout, and this one is the quickest to trace.
    plain = dataclasses.replace(algo, start="plain")

    def layout(n_frames: int) -> State:
        X = jax.ShapeDtypeStruct((*matrix.shape[1:], n_frames), matrix.dtype)
        return jax.eval_shape(Algorithm.init, plain, X, jax.random.key(0))

    # An activity has one column, or one for each frame.
    if columns := {value.shape[-1] for value in _array_options(algo).values()} - {1}:
        return layout(*columns)
    # Which axis counts the frames, if any, is the source model's own affair.
    shapes = [array.shape for array in arrays.values() if array.size]
    lengths = {n for shape in shapes for n in shape}
    guesses = [*sorted(lengths, reverse=True)[:MAX_GUESSES], 1]

    def fits(n_frames: int) -> bool:
        return Counter(leaf.shape for leaf in jax.tree.leaves(layout(n_frames))) <= Counter(shapes)

    return layout(next(filter(fits, guesses), guesses[0]))


def _filled(root: str, template: T, arrays: Arrays, recipe: str) -> T:
    """`template` with the arrays for leaves. They must have its names, shapes and types."""
    wanted = _named(root, template)
    for name in [*wanted, *arrays]:
        found, needed = _describe(arrays.get(name)), _describe(wanted.get(name))
        if found != needed:
            raise ValueError(
                f"the state is not one of {recipe} with these options: {name!r} is {found}, where "
                f"it should be {needed}. Give the recipe that made it."
            )
    return jax.tree.unflatten(
        structure(template), [jax.device_put(arrays[name]) for name in wanted]
    )


def _labels(state: State) -> list[Label]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Label))
    return [node for node in nodes if isinstance(node, Label)]


def _describe(leaf: Any) -> str:
    if leaf is None:
        return "absent"
    return f"{jax.dtypes.result_type(leaf)} {np.shape(leaf)}"


def _named(root: str, tree: Any) -> Arrays:
    pairs = jax.tree.leaves_with_path(tree)
    return {root + jax.tree_util.keystr(path): leaf for path, leaf in pairs}


def _on_host(arrays: Arrays) -> Arrays:
    try:
        return {name: np.asarray(array) for name, array in arrays.items()}
    except TypeError as error:
        raise ValueError(
            "only plain arrays can be saved: call save outside jit and vmap, and keep a random "
            "key as its jax.random.key_data"
        ) from error


def _options(algo: Algorithm, saved: Arrays) -> Arrays:
    """As plain values. Real-valued ones may change from step to step, so `saved` overrules them."""
    settings = catalogue.entry(algo.name).settings
    return {
        key: saved[key]
        if settings[key].kind is float and key in saved
        else np.asarray(value).item()
        for key, value in catalogue.settings_of(algo).items()
        if not np.ndim(value) and not callable(value)
    }


def _array_options(algo: Algorithm) -> Arrays:
    return {key: value for key, value in catalogue.settings_of(algo).items() if np.ndim(value)}


def _is_rebuilt(algo: Algorithm, options: Arrays) -> bool:
    """Whether the recipe gives this algorithm back: a part may have been replaced by hand."""
    try:
        rebuilt: Any = structure(build(algo.name, **options))
    except ValueError:
        return False
    return rebuilt == structure(algo)


def _parts(algo: Algorithm) -> list[str]:
    """Each part's class, with the sizes, names and functions that its arrays do not tell."""

    def described(part: Any) -> str:
        shown = []
        for field in dataclasses.fields(part):
            value = getattr(value := getattr(part, field.name), "__name__", value)
            if isinstance(value, str) or (field.metadata.get("static") and isinstance(value, int)):
                shown.append(f"{field.name}={value}")
        return f"{type(part).__name__}({', '.join(shown)})"

    return [
        described(part)
        for model in (algo.spatial, algo.source)
        for part in catalogue.parts_of(model)
    ]
