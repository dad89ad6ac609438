"""The loop that every iterative method runs under."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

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


def alternate(
    first: Callable[[S], S],
    second: Callable[[S], S],
    state: S,
    n_iter: int,
    record: Callable[[S], Any],
) -> tuple[S, Any]:
    """As `iterate` over `first` and then `second`, but cut between the two.

    What `second` and the next `first` both compute is then computed once. The loop has one more
    turn, and discards a half of each end: writing those out would take twice as long to compile.
    """

    def turn(carry: tuple[Any, S, S]) -> tuple[Any, S, S]:
        count, _, half_way = carry
        whole = jax.tree.map(partial(jnp.where, count > 0), second(half_way), half_way)
        return count + 1, whole, first(whole)

    start = jnp.int32(0), state, state
    (_, state, _), records = iterate(turn, start, n_iter + 1, lambda carry: record(carry[1]))
    return state, jax.tree.map(lambda values: values[1:], records)
