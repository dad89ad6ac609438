"""The few large programs, which the command keeps on disk between runs.

JAX is imported late, so that the command can set its launcher and still answer `--help` at once.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")
# Takes a function, its array arguments and its static ones, and returns the function's result.
Launcher = Callable[[Callable[..., Any], dict[str, Any], dict[str, Any]], Any]

_launcher: Launcher | None = None


def launch_with(launcher: Launcher | None) -> None:
    """Only the command calls this. The library alone leaves its programs to `jax.jit`."""
    global _launcher
    _launcher = launcher


def program(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these static arguments, unless a launcher has been set."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        import jax

        jitted = jax.jit(function, static_argnames=static)

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> T:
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
