"""How a kernel's form is chosen. Only this package knows that there is more than one backend.

A kernel's plain form is its equation, which accelerators get. XLA does poorly with some of those on
a CPU, so they have a second form there, and `tests/kernels/test_forms.py` holds the two equal.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

FEW = 4  # sources, or channels, that are worth a pass each. More would take long to compile

plain_only = False  # for tests, which set it before anything is compiled


def tuned(cpu: Callable[..., Any]) -> Callable[[F], F]:
    """Decorates a kernel's plain form. Arrays go by position, and static options by keyword."""

    def decorate(plain: Any) -> Any:
        def chosen(*arrays: Any, **static: Any) -> Any:
            if plain_only:
                return plain(*arrays, **static)
            return jax.lax.platform_dependent(
                *arrays, cpu=partial(cpu, **static), default=partial(plain, **static)
            )

        # Tracing two forms is slow, and `jit` does it once for each shape.
        cached = jax.jit(chosen, inline=True)

        @wraps(plain)
        def kernel(*arrays: Any, **static: Any) -> Any:
            return chosen(*arrays, **static) if static else cached(*arrays)

        vars(kernel).update(plain=plain, cpu=cpu)
        return kernel

    return decorate


def by_source(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.vmap` over the sources, for arrays as large as a spectrogram."""
    return tuned(partial(each, function))(jax.vmap(function))


def each(function: Callable[..., T], *arrays: Any) -> T:
    """`jax.vmap`, written out for a few rows, so that each row's passes get a core of their own.

    XLA drops the stacking between one call and the next.
    """
    if len(arrays[0]) > FEW:
        return jax.vmap(function)(*arrays)
    # The gradient of indexing would pad each row to the whole array.
    rows = [function(*row) for row in zip(*map(jnp.unstack, arrays), strict=True)]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *rows)


def _through_branch(values: T) -> T:
    always = jax.lax.optimization_barrier(True)
    return jax.lax.cond(always, lambda v: v, partial(jax.tree.map, jnp.zeros_like), values)


@partial(jax.jit, inline=True)
def _stored(values: T) -> T:
    barrier = jax.lax.optimization_barrier
    return jax.lax.platform_dependent(values, cpu=_through_branch, default=barrier)


@jax.custom_jvp
def once(values: T) -> T:
    """Compute values once and store them.

    The compiler would rather recompute them inside each use. That is slow where they are used many
    times, and wrong where all uses must see the same rounding. On a CPU it does so even across a
    barrier, but not into a branch whose outcome it cannot see.
    """
    return _stored(values)


once.defjvp(lambda primals, tangents: (once(*primals), *tangents))


@jax.custom_batching.custom_vmap
def in_any_mixture(flag: Any) -> Any:
    """The flag; under `vmap`, whether any in the batch is set. A branch on it stays a branch."""
    return flag


in_any_mixture.def_vmap(lambda _, __, flags: (in_any_mixture(flags.any()), False))
