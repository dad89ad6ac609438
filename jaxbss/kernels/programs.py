"""Compiled programs: a bounded number in memory, and the few large ones that the command stores.

JAX is imported late, so that the command can set its launcher and still answer `--help` at once.
"""

import gc
import inspect
import threading
from collections.abc import Callable, Hashable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
# Takes a function, its array arguments and its static ones, and returns the function's result.
Launcher = Callable[[Callable[..., Any], dict[str, Any], dict[str, Any]], Any]

MOST_PROGRAMS = 128
# A program holds hundreds of memory maps, and Linux ends a process that needs more than 65,530.
MOST_MAPS = 20_000
LEAST_GROWTH = 4000  # of the maps between two releases, since they may be the caller's own
MAPS = Path("/proc/self/maps")

_launcher: Launcher | None = None


class _Recent:
    """A `jax.jit` for each kind of call. JAX frees its programs when we let go of it."""

    def __init__(self) -> None:
        self.jitted: dict[Hashable, Callable[..., Any]] = {}  # the last used comes last
        self.lock, self.fewest_maps = threading.RLock(), 0

    def get(self, kind: Hashable, function: Callable[..., Any]) -> Callable[..., Any]:
        import jax

        with self.lock:
            if (jitted := self.jitted.pop(kind, None)) is None:
                self._make_room()
                jitted = jax.jit(function)
            self.jitted[kind] = jitted
        return jitted

    def _make_room(self) -> None:
        self.fewest_maps = min(self.fewest_maps, maps := count_maps())
        is_crowded = maps > max(MOST_MAPS, self.fewest_maps + LEAST_GROWTH)
        if is_crowded or len(self.jitted) >= MOST_PROGRAMS:
            self.jitted = dict(list(self.jitted.items())[len(self.jitted) // 2 :])
            gc.collect()
            self.fewest_maps = count_maps()


_recent = _Recent()


def count_maps() -> int:
    """0 on other systems than Linux, which set no such limit."""
    return MAPS.read_bytes().count(b"\n") if MAPS.exists() else 0


def compiled(*static: str) -> Callable[[F], F]:
    """`jax.jit` with these static arguments, but programs that have long gone unused are freed."""

    def decorate(function: Any) -> Any:
        import jax

        names = list(inspect.signature(function).parameters)

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            given = dict(zip(names[: len(arguments)], arguments, strict=True), **options)
            fixed = {name: given.pop(name) for name in static if name in given}
            leaves, tree = jax.tree.flatten(given)
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)

            # JAX keeps programs as long as their function lives, so each kind gets its own.
            def own(arrays: dict[str, Any]) -> Any:
                # Accelerators would multiply float32 in fewer bits, in a user's parts too.
                with jax.default_matmul_precision("highest"):
                    return _on_any_mesh(lambda arrays: function(**arrays, **fixed), arrays)

            own.__name__ = function.__name__
            kind = function, *fixed.items(), *map(type, fixed.values()), tree, shapes
            return _recent.get(kind, own)(given)

        return call

    return decorate


def _on_any_mesh(function: Callable[[Any], T], arrays: Any) -> T:
    """Our indexing and loops name no shardings, which `vmap` over an explicit axis asks for."""
    import jax

    is_split = any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(arrays))
    if is_split or not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
        return function(arrays)
    whole = jax.sharding.PartitionSpec()
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=whole)(arrays)


def launch_with(launcher: Launcher | None) -> None:
    """Only the command calls this."""
    global _launcher
    _launcher = launcher


def program(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`compiled`, unless a launcher has been set."""

    def decorate(function: Any) -> Any:
        jitted = compiled(*static)(function)

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            if _launcher is None or is_traced((arguments, options)):
                return jitted(*arguments, **options)
            given = inspect.signature(function).bind(*arguments, **options).arguments
            fixed = {name: given.pop(name) for name in static if name in given}
            return _launcher(function, given, fixed)

        return call

    return decorate


def is_traced(tree: Any) -> bool:
    import jax

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
