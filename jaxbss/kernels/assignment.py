"""The linear assignment problem: pair rows with columns for the greatest total.

Past a few rows it is the Hungarian method (Kuhn 1955), by shortest augmenting paths.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxbss.kernels.arrays import jit_unless_numpy, namespace, stop_gradient
from jaxbss.kernels.pytree import iterate

_MAX_ENUMERATED = 4


@jit_unless_numpy()
def best_order(scores: Float[Array, "*batch n n"]) -> Int32[Array, "*batch n"]:
    """Give row `i` the column `order[i]`, so that the scores add up to the most.

    The identity wins whenever nothing beats it. NaN counts as zero.
    """
    if scores.ndim < 2 or scores.shape[-1] != scores.shape[-2]:
        raise ValueError(f"expected scores of shape (..., n, n), got {scores.shape}")
    if namespace(scores) is np and scores.shape[-1] > _MAX_ENUMERATED:
        return _by_scipy(_finite(scores.astype(float)))
    with np.errstate(over="ignore", invalid="ignore"):
        scores = _finite(stop_gradient(scores))
        if scores.shape[-1] <= _MAX_ENUMERATED:
            return _by_enumeration(scores)
    return jnp.vectorize(_by_hungarian_method, signature="(n,n)->(n)")(scores)


def good_order(scores: Float[Array, "*batch n n"]) -> Int32[Array, "*batch n"]:
    """`best_order` for a few rows. More are paired greedily, which compiles far faster."""
    n = scores.shape[-1]
    if n <= _MAX_ENUMERATED:
        return best_order(scores)
    rows, columns = np.divmod(np.arange(n * n, dtype=np.int32), n)
    left = jnp.moveaxis(scores.reshape(*scores.shape[:-2], -1), -1, 0)
    rows, columns = (index.reshape(-1, *[1] * (left.ndim - 1)) for index in (rows, columns))

    def pair_best(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, order = state
        best = jax.lax.argmax(left, 0, jnp.int32)[None]
        row, column = jax.lax.div(best, np.int32(n)), jax.lax.rem(best, np.int32(n))
        left = jnp.where((rows == row) | (columns == column), -jnp.inf, left)
        return left, jnp.where(columns[:n] == row, column, order)

    (_, order), _ = iterate(pair_best, (left, jnp.zeros(left[:n].shape, jnp.int32)), n)
    return jnp.moveaxis(order, 0, -1)


def _finite(scores: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Replace an infinity by just enough to outweigh the rest, which then still count."""
    xp = namespace(scores)
    finite = xp.where(xp.isfinite(scores), scores, 0.0)
    largest = xp.abs(finite).max(axis=(-2, -1), keepdims=True)
    enough = 2 * scores.shape[-1] * xp.where(largest > 0, largest, 1)
    return xp.where(xp.isinf(scores), xp.sign(scores) * enough, finite)


def _by_enumeration(scores: Float[Array, "*batch n n"]) -> Int32[Array, "*batch n"]:
    n = scores.shape[-1]
    orders = np.array(list(itertools.permutations(range(n))), np.int32)  # the identity is first
    totals: Any = sum(scores[..., row, orders[:, row]] for row in range(n))
    return namespace(scores).asarray(orders)[totals.argmax(-1)]


@partial(np.vectorize, otypes=[np.int32], signature="(n,n)->(n)")
def _by_scipy(scores: Float[np.ndarray, "n n"]) -> Int32[np.ndarray, " n"]:
    from scipy.optimize import linear_sum_assignment  # late, since few recordings come this far

    rows, order = linear_sum_assignment(scores, maximize=True)
    return order if (scores[rows, order] - scores.diagonal()).sum() > 0 else rows


class _Matching(NamedTuple):
    """A partial solution and its dual prices. Column n is a spare, where a new row enters."""

    owner: Int32[Array, "n+1"]  # the row that holds each column, or -1
    price: Float[Array, "n+1"]


class _Search(NamedTuple):
    """Dijkstra's search for the cheapest chain of swaps that ends at a free column."""

    column: Int32[Array, ""]
    distance: Float[Array, "n+1"]
    previous: Int32[Array, "n+1"]
    settled: Bool[Array, "n+1"]


def _by_hungarian_method(scores: Float[Array, "n n"]) -> Int32[Array, " n"]:
    n = len(scores)
    cost = jnp.pad(-scores, ((0, 0), (0, 1)))
    rows = jnp.arange(n, dtype=jnp.int32)
    empty = _Matching(jnp.full(n + 1, -1, jnp.int32), jnp.zeros(n + 1, cost.dtype))
    matching, _ = jax.lax.scan(lambda found, row: (_add_row(found, row, cost), None), empty, rows)
    order = jnp.argsort(matching.owner[:n]).astype(jnp.int32)
    gain = (scores[rows, order] - jnp.diagonal(scores)).sum()
    return jnp.where(gain > 0, order, rows)


def _add_row(matching: _Matching, row: Int32[Array, ""], cost: Float[Array, "n n+1"]) -> _Matching:
    spare = len(cost)
    columns = jnp.arange(spare + 1, dtype=jnp.int32)
    owner = matching.owner.at[spare].set(row)

    def settle_nearest(search: _Search) -> _Search:
        settled = search.settled | (columns == search.column)
        reduced = cost[owner[search.column]] - matching.price
        detour = search.distance[search.column] + reduced - reduced[search.column]
        shorter = ~settled & (detour < search.distance)
        distance = jnp.where(shorter, detour, search.distance)
        # The cap keeps an open column ahead of the settled ones even if a sum overflowed.
        capped = jnp.fmin(distance, jnp.finfo(distance.dtype).max)
        nearest = jnp.argmin(jnp.where(settled, jnp.inf, capped)).astype(jnp.int32)
        previous = jnp.where(shorter, search.column, search.previous)
        return _Search(nearest, distance, previous, settled)

    start = _Search(
        column=jnp.int32(spare),
        distance=jnp.full_like(matching.price, jnp.inf).at[spare].set(0),
        previous=jnp.full_like(columns, spare),
        settled=jnp.zeros(spare + 1, bool),
    )
    end, distance, previous, settled = jax.lax.while_loop(
        lambda search: owner[search.column] >= 0, settle_nearest, start
    )

    def hand_over(walk: tuple[Array, Array]) -> tuple[Array, Array]:
        column, owner = walk
        return previous[column], owner.at[column].set(owner[previous[column]])

    _, owner = jax.lax.while_loop(lambda walk: walk[0] != spare, hand_over, (end, owner))
    price = matching.price + jnp.where(settled, distance - distance[end], 0)
    return _Matching(owner, price.at[spare].set(0))
