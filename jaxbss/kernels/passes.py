"""The passes over spectrogram-sized arrays, where an iteration spends its time.

On a CPU the products xxᴴ are made once, outside the loop, and each pass is a real matrix product.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbss.kernels import hermitian, matrices, small
from jaxbss.kernels.arrays import VECTOR, in_blocks
from jaxbss.kernels.backend import FEW, by_source, each, once, tuned
from jaxbss.kernels.covariance import Parts, filtered, packed_sums, turned
from jaxbss.kernels.delays import Delayed, Outputs, power_of
from jaxbss.kernels.numerics import abs2, einsum, loading, matmul, power_floor, total

Planes = Float[Array, "sources #bins frames"]
Filters = Complex[Array, "bins outputs entries"]
Covariances = Complex[Array, "sources bins entries entries"]
Field = Float[Array, "bins m m frames"]  # a packed Hermitian matrix at every point
PerSource = Float[Array, "sources m m bins"]  # a packed Hermitian matrix per source and bin

SPANS = 8  # more would take longer to compile, and be no faster


class Points(NamedTuple):
    """A vector x at every point, whose xxᴴ counts with `noise` on its diagonal.

    Loading the data, and not each solve, keeps every step a descent on one bounded objective.
    """

    x: Complex[Array, "entries bins frames"]
    noise: Float[Array, "bins frames"]
    layouts: "_Products | Taps"  # the same for a CPU. What no pass reads is never made


class _Products(NamedTuple):
    by_bin: Field
    by_frame: Float[Array, "bins frames entries"]
    parts: Float[Array, "bins twice_channels frames"]  # of x: real, and then imaginary


class Taps(NamedTuple):
    z: Delayed
    stacked: tuple[Parts, Parts]  # z written out, and `turned`: worth it for sums in every step
    frames: Float[Array, " frames"]

    def outputs(self, wide: Complex[Array, "outputs entries bins"]) -> Outputs:
        real, imag = self.z.filtered(wide)
        return real * self.frames[None, None], imag * self.frames[None, None]


def points(X: Complex[Array, "channels bins frames"], frames: Float[Array, " frames"]) -> Points:
    """The frames of X, with a loading in those that count."""
    # Were it recomputed inside each product, unequal rounding would make xxᴴ indefinite.
    X = once(X)
    noise = once((loading(X) * total(abs2(X)) + power_floor(X)) * frames[None])

    def products(x: Array, noise: Array) -> Array:
        outer = hermitian.outer(x.real, x.imag)
        return outer + small.identity(outer) * noise[..., None, None, :]

    by_frame = products(once(jnp.moveaxis(X, 0, -1))[..., None], noise[..., None])
    parts = jnp.concatenate([X.real, X.imag]).swapaxes(0, 1)
    by_bin = products(X.swapaxes(0, 1), noise)
    return Points(X, noise, _Products(by_bin, by_frame.reshape(*noise.shape, -1), parts))


def points_with_taps(X: Array, frames: Float[Array, " frames"], n_taps: int, delay: int) -> Points:
    """As `points`, with each channel's earlier frames first. Nothing rings on in silent frames."""
    z = Delayed.of(X.swapaxes(0, 1), X.swapaxes(0, 1), n_taps, delay)
    energy, parts = z.earlier_power() + power_of(z.present), z.written_out()
    noise = once((loading(energy) * energy + power_floor(energy)) * frames[None])
    x = jax.lax.complex(*(parts * frames[None, None, None]).transpose(2, 1, 0, 3))
    return Points(x, noise, Taps(z, once((parts, turned(parts))), once(frames)))


def products_of(points: Any) -> Float[Array, "bins frames entries"]:
    """Each point's xxᴴ, packed, for code on the host."""
    return points.layouts.by_frame


def _outputs_on_cpu(D: Filters, points: Points) -> Array:
    if isinstance(points.layouts, Taps):
        return jax.lax.complex(*points.layouts.outputs(matrices.bins_last(D)))
    return matrices.apply(D, points.x)


@tuned(_outputs_on_cpu)
def outputs(D: Filters, points: Points) -> Complex[Array, "outputs bins frames"]:
    """Dx."""
    return einsum("fnm,mft->nft", D, points.x)


def _power_on_cpu(D: Filters, points: Points) -> Planes:
    D, layouts = matrices.bins_last(D), points.layouts
    if isinstance(layouts, Taps):
        real, imag = layouts.outputs(D)
        power = real**2 + imag**2
    elif len(D) <= FEW:
        return field_traces(hermitian.outer(D.real, -D.imag), layouts.by_bin)
    else:  # with many channels it is faster to read x than its products
        rows = [D.real, -D.imag], [D.imag, D.real]
        halves = (jnp.concatenate(row, 1).transpose(2, 0, 1) for row in rows)
        power = total(einsum("fnm,fmt->fnt", half, layouts.parts) ** 2 for half in halves)
        power = power.swapaxes(0, 1)
    return power + once(abs2(D).sum(1))[..., None] * points.noise[None]


@tuned(_power_on_cpu)
def power(D: Filters, points: Points) -> Planes:
    """|Dx|²."""
    y = einsum("fnm,mft->nft", D, points.x)
    return abs2(y) + abs2(D).sum(-1).T[..., None] * points.noise[None]


def _frame_power_on_cpu(D: Filters, points: Points, weights: Array) -> Array:
    if isinstance(layouts := points.layouts, Taps):
        return over_bins(_power_on_cpu(D, points), weights)
    D = matrices.bins_last(D)
    rows = _rows(hermitian.outer(D.real, -D.imag) * weights[None, None, None]).swapaxes(0, 1)
    columns = layouts.by_bin.reshape(-1, layouts.by_bin.shape[-1])
    return einsum("nq,qt->nt", rows.reshape(len(D), -1), columns)


@tuned(_frame_power_on_cpu)
def frame_power(D: Filters, points: Points, weights: Array) -> Float[Array, "outputs frames"]:
    """Σ_f weights |Dx|²."""
    return over_bins(power(D, points), weights)


def over_bins(planes: Planes, weights: Float[Array, " bins"]) -> Float[Array, "sources frames"]:
    return _over_bins(planes, jnp.broadcast_to(weights, planes.shape[:2]))


_over_bins = by_source(lambda plane, weights: einsum("f,ft->t", weights, plane))


def _distances_on_cpu(B: Covariances, points: Any) -> Array:
    return once(
        jnp.maximum(filtered(_rows(matrices.packed(B)), _columns(points.layouts.by_bin)), 0)
    )


@tuned(_distances_on_cpu)
def distances(B: Covariances, points: Points) -> Float[Array, "bins sources frames"]:
    """xᴴBx, for semidefinite B."""
    values = einsum("ift,nfij,jft->fnt", points.x.conj(), B, points.x).real
    return jnp.maximum(values + matrices.trace(B).T[..., None] * points.noise[:, None], 0)


def _scatter_on_cpu(weights: Array, points: Any) -> Covariances:
    size, sums = len(points.x), once(einsum("fnt,ftq->fnq", weights, points.layouts.by_frame))
    return matrices.unpacked(jnp.moveaxis(sums, 0, -1).reshape(-1, size, size, len(sums)))


@tuned(_scatter_on_cpu)
def scatter(weights: Float[Array, "bins sources frames"], points: Points) -> Covariances:
    """`covariances`, for weights that have their bins first."""
    return covariances(weights.swapaxes(0, 1), points)


def _covariances_on_cpu(weights: Planes, points: Points) -> Covariances:
    size, layouts = len(points.x), points.layouts
    if isinstance(layouts, Taps):
        weights = weights * layouts.frames[None, None]
        by_bin = jnp.broadcast_to(weights, (len(weights), *points.noise.shape)).swapaxes(0, 1)
        values = len(weights) * layouts.stacked[0][0].size
        sums = in_blocks(lambda z, w: packed_sums(z[:1], z[1:], w), values, layouts.stacked, by_bin)
        sums, noise = jnp.moveaxis(sums, 0, -1), (weights * points.noise[None]).sum(-1)
        return matrices.unpacked(sums + small.identity(sums) * noise[:, None, None])
    if size <= FEW or weights.shape[1] == 1:
        return matrices.unpacked(field_sums(weights, layouts.by_bin))
    return _scatter_on_cpu(jax.lax.optimization_barrier(weights.swapaxes(0, 1)), points)


@tuned(_covariances_on_cpu)
def covariances(weights: Planes, points: Points) -> Covariances:
    """Σ_t weights xxᴴ."""
    x, noise = points.x, (weights * points.noise[None]).sum(-1)
    if len(x) > FEW:
        sums = einsum("nft,ift,jft->nfij", weights, x, x.conj())
    else:  # a matrix product this small leaves a GPU idle
        terms = [weights * (a * b.conj())[None] for a in x for b in x]
        sums = jnp.stack(_frame_sums(terms), -1).reshape(*noise.shape, len(x), len(x))
    return sums + matrices.identity(sums.real) * noise[..., None, None]


def _sample_covariance_on_cpu(X: Array, frames: Array) -> Array:
    products = hermitian.outer(X.real.swapaxes(0, 1), X.imag.swapaxes(0, 1))
    return matrices.unpacked(field_sums(frames[None, None], products))[0]


@tuned(_sample_covariance_on_cpu)
def sample_covariance(X: Array, frames: Float[Array, " frames"]) -> Complex[Array, "bins m m"]:
    """Σ_t frames xxᴴ, with no loading."""
    return einsum("t,ift,jft->fij", frames, X, X.conj())


@jax.custom_jvp
def _frame_sums(terms: Sequence[Array]) -> Sequence[Array]:
    """Each term's sum over frames, all in one pass."""
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, partial(jax.tree.map, jnp.add), (2,))


_frame_sums.defjvp(lambda terms, changes: (_frame_sums(*terms), [c.sum(-1) for c in changes[0]]))


def _mixed_on_cpu(gain: Array, planes: Planes) -> Planes:
    if len(gain) > FEW:
        return einsum("io,ift->oft", gain, planes)
    return each(lambda row: total(g * plane for g, plane in zip(row, planes, strict=True)), gain.T)


@tuned(_mixed_on_cpu)
def mixed(gain: Float[Array, "inputs outputs"], planes: Planes) -> Planes:
    """Σᵢ gainᵢₒ planesᵢ."""
    return einsum("io,ift->oft", gain, planes)


def _inner_products_on_cpu(left: Planes, right: Planes, bins: Array, frames: Array) -> Array:
    if len(left) * len(right) > 2 * FEW:
        return einsum("nft,mft->nm", left * bins[None, :, None] * frames[None, None], right)
    by_frame = jnp.array([[einsum("f,ft->t", bins, a * b) for b in right] for a in left])
    return einsum("nmt,t->nm", by_frame, frames)


@tuned(_inner_products_on_cpu)
def inner_products(
    left: Planes, right: Planes, bins: Float[Array, " bins"], frames: Float[Array, " frames"]
) -> Float[Array, "left right"]:
    """Each pair's product, summed over the points with these weights."""
    return einsum("nft,mft,f,t->nm", left, right, bins, frames)


def low_rank(W: Array, H: Array, floor: Float[Array, " frames"]) -> Planes:
    """Each source's WH + floor."""
    return _low_rank(W, H, jnp.broadcast_to(floor, (len(W), 1, len(floor))))


@by_source
def _low_rank(W: Array, H: Array, floor: Array) -> Array:
    return einsum("fk,kt->ft", W, H) + floor


@by_source
def times_activation(a: Array, b: Array, H: Array) -> tuple[Array, Array]:
    """Each source's aHᵀ and bHᵀ."""
    return einsum("ft,kt->fk", a, H), einsum("ft,kt->fk", b, H)


@by_source
def basis_times(W: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Each source's Wᵀa and Wᵀb."""
    rows = jax.lax.optimization_barrier(W.T)  # XLA's quickest product needs Wᵀ stored
    return matmul(rows, a), matmul(rows, b)


def summed(weights: Array, terms: Callable[[slice], Array]) -> Array:
    """Σ_t weights terms. XLA would store every term first, so spans are added as they are made."""
    n_frames = weights.shape[-1]
    width = VECTOR * -(-n_frames // (VECTOR * SPANS))
    spans = [slice(start, min(start + width, n_frames)) for start in range(0, n_frames, width)]
    parts = [weights[..., span] * terms(span) for span in spans]
    whole, rest = parts[: n_frames // width], parts[n_frames // width :]

    def across(part: Array) -> Array:
        ones = jax.lax.optimization_barrier(jnp.ones((1, part.shape[-1]), part.dtype))
        return matmul(ones, part.reshape(-1, part.shape[-1]).T).reshape(part.shape[:-1])

    return total(map(across, ([total(whole)] if whole else []) + rest))


def combination(gains: Float[Array, "planes bins"], planes: Planes | Sequence[Array]) -> Array:
    """A sum of planes, each with a gain for every bin."""
    return total(gain[:, None] * plane for gain, plane in zip(gains, planes, strict=True))


def field_traces(B: PerSource, field: Field) -> Planes:
    """tr(Bₙ field) at every point, for semidefinite matrices."""
    if field.shape[1] == 2:
        rows, entries = once(B.reshape(len(B), 4, -1)), _columns(field).swapaxes(0, 1)
        values = each(lambda row: combination(row, entries), rows)
    else:
        values = einsum("fnq,fqt->fnt", _rows(B), _columns(field)).swapaxes(0, 1)
    return each(lambda plane: jnp.maximum(plane, 0), values)


def field_sums(weights: Planes, field: Field) -> PerSource:
    """Σ_t weightsₙ field, in every bin."""
    bins, size, _, frames = field.shape
    if weights.shape[1] == 1:
        sums = einsum("qt,nt->qn", field.reshape(-1, frames), weights[:, 0])
        return sums.reshape(bins, size, size, -1).transpose(3, 1, 2, 0)
    if max(size, len(weights)) > FEW:
        sums = einsum("fqt,nft->fqn", _columns(field), weights).T
    elif size == 2:  # a matrix product for each bin would be too small
        sums = each(lambda w: summed(w[:, None], lambda t: _columns(field)[..., t]).T, weights)
    else:
        sums = each(partial(einsum, "fqt,ft->qf", _columns(field)), weights)
    return sums.reshape(-1, size, size, bins)


def _rows(B: PerSource) -> Float[Array, "bins sources entries"]:
    return B.reshape(len(B), -1, B.shape[-1]).transpose(2, 0, 1)


def _columns(field: Field) -> Float[Array, "bins entries frames"]:
    return field.reshape(len(field), -1, field.shape[-1])
