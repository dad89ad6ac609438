"""The loop that every iterative method runs under."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax

S = TypeVar("S")


def iterate(
    step: Callable[[S], S], state: S, n_iter: int, record: Callable[[S], Any] = lambda _: None
) -> tuple[S, Any]:
    """Apply `step` repeatedly. The backward pass keeps each state and recomputes the rest."""

    @partial(jax.checkpoint, prevent_cse=False)
    def body(state: S, _: None) -> tuple[S, Any]:
        state = step(state)
        return state, record(state)

    return jax.lax.scan(body, state, length=n_iter)
