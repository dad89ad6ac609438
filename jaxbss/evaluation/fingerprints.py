"""A hash of a method or an example, by which a run knows that a stored row still holds."""

import dis
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

GROWING = {"append", "add", "extend", "setdefault"}


def digest(value: Any, known: dict[int, tuple[Any, str]] | None = None) -> str:
    """A hash that is the same in every process, and changes with all that the value holds.

    Pickle would not do: it takes a function by its name alone, and its bytes vary between runs.
    """
    if isinstance(value, str | int | float | complex | range | None):
        value = ascii(value).encode()
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()[:16]
    known = {} if known is None else known
    if id(value) not in known:
        known[id(value)] = value, "cycle"
        parts = [digest(part, known) for part in _parts(value)]
        ordered = sorted(parts) if isinstance(value, set | frozenset) else parts
        known[id(value)] = value, digest(" ".join(ordered))
    return known[id(value)][1]


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, ModuleType):
        file = getattr(value, "__file__", None)
        return [value.__name__, file and _is_users(value.__name__) and Path(file).read_bytes()]
    if isinstance(value, type):
        members = vars(value).items() if _is_users(value.__module__) else ()
        own = [one for one in members if callable(one[1]) or not one[0].startswith("_")]
        return value.__qualname__, value.__bases__, own
    if isinstance(value, FunctionType):
        return value.__code__, value.__defaults__, value.__kwdefaults__, *_used_by(value)
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, MethodType):
        return value.__self__, value.__func__
    is_plain = not isinstance(value, partial) and not _is_users(type(value).__module__)
    if is_plain and hasattr(value, "__wrapped__"):  # as by jax.jit
        return [value.__wrapped__]
    if hasattr(value, "data_ptr"):  # PyTorch pickles a tensor with its address
        return [value.detach().cpu().cdouble().numpy()]
    try:
        return type(value), value.__reduce_ex__(4)
    except Exception:  # what has no pickle, such as a lock
        return [type(value)]


def _used_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The outer values that a function reads, but not the logs and counters that it writes."""
    values = dict(function.__globals__) if _is_users(function.__module__) else {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    read, written, codes = set[str](), set[str](), [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        for one, following in pairwise(dis.get_instructions(code)):
            if one.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                grows = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
                grows &= isinstance(values.get(one.argval), list | set | dict)
                (written if grows and following.argval in GROWING else read).add(one.argval)
            elif one.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                written.add(one.argval)
    return ((name, values[name]) for name in sorted(read - written) if name in values)


def _is_users(module: str | None) -> bool:
    """Whether a module is neither Python's, nor ours, nor installed."""
    file = Path(getattr(sys.modules.get(module or ""), "__file__", None) or "")
    is_installed = bool({"site-packages", "dist-packages"} & set(file.parts))
    package = (module or "").partition(".")[0]
    return not is_installed and package not in {"jaxbss", *sys.stdlib_module_names}
