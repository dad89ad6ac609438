"""The passes over spectrogram-sized arrays, where an iteration spends its time.

A source's power is a plane of bins by frames. Planes travel as a list, not a stack: on a CPU,
one plain matrix product per source is faster than one batched product. Many planes travel as a
stack, since a program that is written out for each would take too long to compile.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.kernels.numerics import einsum, once, total

Planes = list[Float[Array, "#bins frames"]] | Float[Array, "sources #bins frames"]
Field = Float[Any, "bins m m frames"]  # a packed Hermitian matrix at every point
PerSource = Float[Any, "sources m m bins"]  # a packed Hermitian matrix per source and bin

FEW = 4  # sources, or channels, that are worth a pass each


def each(function: Callable[..., Array], *planes: Planes) -> Planes:
    """`function` of each source's arrays."""
    if len(planes[0]) > FEW:
        return jax.vmap(function)(*map(stack, planes))
    return [function(*arrays) for arrays in zip(*planes, strict=True)]


def stack(planes: Planes) -> Array:
    return jnp.stack(planes) if isinstance(planes, list | tuple) else planes


def combination(gains: Float[Array, "planes bins"], planes: Planes) -> Float[Array, "bins frames"]:
    """A sum of planes, each with a gain for every bin."""
    return total(gain[:, None] * plane for gain, plane in zip(gains, planes, strict=True))


def traces(matrices: PerSource, field: Field) -> Planes:
    """tr(matrices[n] field) at every point, for semidefinite matrices."""
    if field.shape[1] == 2:
        rows, entries = once(matrices.reshape(len(matrices), 4, -1)), _columns(field).swapaxes(0, 1)
        values = each(lambda row: combination(row, entries), rows)
    else:
        values = einsum("fnq,fqt->fnt", _rows(matrices), _columns(field)).swapaxes(0, 1)
    return each(lambda plane: jnp.maximum(plane, 0), values)


def pooled_traces(matrices: PerSource, field: Field) -> Float[Array, "sources frames"]:
    """`traces` summed over bins, in one matrix product."""
    rows = _rows(matrices).swapaxes(0, 1).reshape(len(matrices), -1)
    return einsum("nq,qt->nt", rows, field.reshape(-1, field.shape[-1]))


def weighted_sums(weights: Planes, field: Field) -> PerSource:
    """Σ_t weights[n] field, in every bin."""
    bins, size, _, frames = field.shape
    columns = _columns(field)
    if all(len(plane) == 1 for plane in weights):
        sums = einsum("qt,nt->qn", field.reshape(-1, frames), stack(weights)[:, 0])
        return sums.reshape(bins, size, size, -1).transpose(3, 1, 2, 0)
    weights = each(lambda plane: jnp.broadcast_to(plane, (bins, frames)), weights)
    if max(size, len(weights)) > FEW:
        sums = einsum("fqt,nft->fqn", columns, stack(weights)).T
    else:
        sums = jnp.stack([einsum("fqt,ft->qf", columns, plane) for plane in weights])
    return sums.reshape(-1, size, size, bins)


def _rows(matrices: Array) -> Float[Array, "bins sources entries"]:
    return matrices.reshape(len(matrices), -1, matrices.shape[-1]).transpose(2, 0, 1)


def _columns(field: Array) -> Float[Array, "bins entries frames"]:
    return field.reshape(len(field), -1, field.shape[-1])
