"""The passes over spectrogram-sized arrays, where an iteration spends its time.

A source's power is a plane of bins by frames. Planes travel as a list, not a stack: on a CPU,
one plain matrix product per source is much faster than one batched product.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbss.linalg.numerics import einsum

Planes = Sequence[Float[Array, "#bins frames"]]
Field = Float[Array, "bins m m frames"]  # a packed Hermitian matrix at every point
PerSource = Float[Array, "sources m m bins"]  # a packed Hermitian matrix per source and bin

# Up to this many channels a field stays in the cache, so one pass per source is fastest.
FEW_CHANNELS = 4


def traces(matrices: PerSource, field: Field) -> Planes:
    """tr(matrices[n] field) at every point, for semidefinite matrices."""
    values = einsum("fnq,fqt->fnt", _rows(matrices), _columns(field))
    return [jnp.maximum(plane, 0) for plane in jnp.unstack(values, axis=1)]


def pooled_traces(matrices: PerSource, field: Field) -> Float[Array, "sources frames"]:
    """`traces` summed over bins, in one matrix product."""
    rows = _rows(matrices).swapaxes(0, 1).reshape(len(matrices), -1)
    return einsum("nq,qt->nt", rows, field.reshape(-1, field.shape[-1]))


def weighted_sums(weights: Planes, field: Field) -> PerSource:
    """Σ_t weights[n] field, in every bin."""
    bins, size, _, frames = field.shape
    columns = _columns(field)
    if all(len(plane) == 1 for plane in weights):
        sums = einsum("qt,nt->qn", field.reshape(-1, frames), jnp.concatenate(list(weights)))
        return sums.reshape(bins, size, size, -1).transpose(3, 1, 2, 0)
    weights = [jnp.broadcast_to(plane, (bins, frames)) for plane in weights]
    if size > FEW_CHANNELS:
        sums = einsum("fqt,fnt->fqn", columns, jnp.stack(weights, 1)).T
    else:
        sums = jnp.stack([einsum("fqt,ft->qf", columns, plane) for plane in weights])
    return sums.reshape(-1, size, size, bins)


def _rows(matrices: Array) -> Float[Array, "bins sources entries"]:
    return matrices.reshape(len(matrices), -1, matrices.shape[-1]).transpose(2, 0, 1)


def _columns(field: Array) -> Float[Array, "bins entries frames"]:
    return field.reshape(len(field), -1, field.shape[-1])
