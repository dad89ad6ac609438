"""Demixing filters for frames of any length, learned in tiles of one shape.

A tile holds every k-th bin of a fixed number of frames, spread evenly over the recording. One
compiled program therefore serves every frame, length and sample rate.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxbss.core.algorithm import Algorithm
from jaxbss.kernels.arrays import Progress, in_threads, map_rows, namespace
from jaxbss.kernels.backend import FEW, each
from jaxbss.kernels.numerics import abs2, pad_last, total
from jaxbss.kernels.planes import stack
from jaxbss.kernels.programs import program
from jaxbss.observation import Support
from jaxbss.separation.auto.affinity import regroup
from jaxbss.separation.auto.components import Components, Filters
from jaxbss.separation.waveform import advance, on_host
from jaxbss.signal.frames import Tile
from jaxbss.signal.transform import spectra_at
from jaxbss.spatial.grouping import group
from jaxbss.spatial.mixture import audible
from jaxbss.spatial.permutation import activity, match


class Learner(NamedTuple):
    algo: Algorithm  # with one output for each channel
    n_sources: int
    tile: Tile
    n_iter: int
    with_losses: bool = False


def sampled_spectra(
    x: Float[Array, "channels samples"], n_fft: int, n_frames: int
) -> Complex[Array, "channels bins frames"]:
    """Frames centred on evenly spaced samples. Digital silence and padding do not count."""
    xp = namespace(x)
    heard = xp.cumsum((x != 0).any(0), dtype=np.int32)
    ranks = (np.arange(n_frames, dtype=np.float32) + 0.5) / n_frames * heard[-1].astype(np.float32)
    centres = xp.minimum(xp.searchsorted(heard, ranks.astype(np.int32) + 1), len(heard) - 1)
    return spectra_at(pad_last(x, n_fft // 2, n_fft // 2), centres, n_fft)


def learn_filters(
    learner: Learner,
    spectra: Sequence[Complex[Array, "channels bins frames"]],
    key: PRNGKeyArray,
    nyquist: float | None = None,
    progress: Progress | None = None,
) -> list[tuple[Filters, Float[Array, " n_iter"] | None]]:
    """For each of the `sampled_spectra`, the filters that give its images, and the objective.

    `nyquist` is the last bin's frequency in hertz, where the spectra begin at 0.
    """
    xp, (algo, n_sources, tile, n_iter, with_losses) = namespace(*spectra), learner
    reduced = in_threads(lambda X: Components.of(X, max(n_sources + 1, FEW)), spectra)
    groups = [_cut(one.spectra, tile.n_bins) for one in reduced]

    def learn(X: Array) -> Any:
        return on_host(_learn(algo, X, key, n_iter, with_losses))

    filters, power, losses = map_rows(learn, xp.concatenate(groups), progress=progress)

    def finished(components: Components, end: int, count: int) -> tuple[Filters, Any]:
        rows, n_bins = slice(end - count, end), components.spectra.shape[1]
        apart, heard = _join(filters[rows], power[rows], n_bins)
        grouped = _grouped(apart, heard, components, n_sources, nyquist)
        return components.lifted(grouped), None if losses is None else losses[rows].sum(0)

    counts = [len(group) for group in groups]
    return in_threads(finished, reduced, np.cumsum(counts).tolist(), counts)


def _cut(
    X: Complex[Array, "channels bins frames"], n_bins: int
) -> Complex[Array, "tiles channels tile_bins frames"]:
    """Each tile spans the whole spectrum, so that its bins tell as much as all would."""
    count = -(-X.shape[1] // n_bins)
    X = namespace(X).pad(X, ((0, 0), (0, count * n_bins - X.shape[1]), (0, 0)))
    return X.reshape(len(X), n_bins, count, -1).transpose(2, 0, 1, 3)


@program("n_iter", "with_losses")
def _learn(
    algo: Algorithm,
    X: Complex[Array, "channels bins frames"],
    key: PRNGKeyArray,
    n_iter: int,
    with_losses: bool,
) -> tuple[Filters, Float[Array, "outputs bins frames"], Array | None]:
    state, losses = advance(algo, algo.init(X, key), X, n_iter, with_losses)
    filters = jax.vmap(lambda mic: algo.filters(state, X, mic), 0, 1)(
        jnp.arange(len(X), dtype=jnp.int32)
    )
    power = stack(each(lambda images: total(abs2(images)), algo.images(state, X)))
    return filters, power, losses


def _join(
    filters: Complex[Array, "tiles outputs microphones channels tile_bins"],
    power: Float[Array, "tiles outputs tile_bins frames"],
    n_bins: int,
) -> tuple[Filters, Float[Array, "outputs bins frames"]]:
    """Neighbouring bins hear nearly the same, which gives all tiles one order of outputs."""
    xp, frames = namespace(filters), np.ones(power.shape[-1], power.dtype)
    orders = [xp.arange(filters.shape[1], dtype=np.int32)]
    envelope = activity(power[:, :, ::2].swapaxes(0, 1), frames).swapaxes(0, 1)
    envelope = envelope.reshape(*envelope.shape[:2], -1)
    for step in match(envelope[:-1], envelope[1:]):
        orders.append(step[orders[-1]])
    filters, power = (
        xp.stack([tile[order] for tile, order in zip(tiles, orders, strict=True)], axis)
        for tiles, axis in ((filters, -1), (power, 2))
    )
    filters, power = (
        filters.reshape(*filters.shape[:3], -1),
        power.reshape(len(power), -1, len(frames)),
    )
    return filters[..., :n_bins], power[:, :n_bins]


def _grouped(
    filters: Filters,
    power: Float[Array, "outputs bins frames"],
    components: Components,
    n_sources: int,
    nyquist: float | None,
) -> Filters:
    """From the filters of a bin's outputs to those of the sources."""
    members = first_members(power, n_sources)
    if nyquist is not None and n_sources > 1:
        hertz = np.linspace(0, nyquist, power.shape[1], dtype=power.dtype)
        members = regroup(members, power, components.steering(filters), hertz)
    return total(members[:, k, None, None] * one[None] for k, one in enumerate(filters))


def first_members(
    power: Float[Array, "outputs bins frames"], n_sources: int
) -> Float[Array, "sources outputs bins"]:
    """Each source's share of each output, before any `regroup`."""
    xp, (n_outputs, n_bins, n_frames) = namespace(power), power.shape
    if n_sources == n_outputs:
        return xp.eye(n_sources, dtype=power.dtype)[..., None].repeat(n_bins, -1)
    support = Support(audible(power.sum((0, 2))), xp.ones(n_frames, power.dtype))
    return group(power, support, n_sources)
