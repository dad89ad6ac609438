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
from jaxbss.core.recipes import ilrma
from jaxbss.kernels import small
from jaxbss.kernels.arrays import (
    Progress,
    in_threads,
    map_rows,
    namespace,
    stop_gradient,
    with_rows,
)
from jaxbss.kernels.backend import FEW, by_source
from jaxbss.kernels.numerics import abs2, matmul, pad_last, tiny, total, with_sum
from jaxbss.kernels.programs import program
from jaxbss.observation import Support
from jaxbss.separation.auto.affinity import regroup
from jaxbss.separation.devices import on_accelerator, rows_at_once
from jaxbss.separation.plan import Plan, tile_bytes
from jaxbss.separation.waveform import Losses, Samples, Spectrogram, advance, on_host
from jaxbss.signal.transform import spectra_at
from jaxbss.spatial.mixture import audible
from jaxbss.spatial.permutation import activity, group, match

BASES = 24

Filters = Complex[Array, "sources microphones channels bins"]
Power = Float[Array, "outputs bins frames"]


class Components(NamedTuple):
    """Each bin's strongest directions, in which a few sources on many microphones are learned."""

    spectra: Complex[Array, "components bins frames"]
    # Both None where there are no more channels than components.
    onto: Complex[Array, "components channels bins"] | None = None
    back: Complex[Array, "channels components bins"] | None = None

    @classmethod
    def of(cls, X: Spectrogram, count: int) -> "Components":
        if len(X) <= count:
            return cls(X)
        xp, fixed = namespace(X), stop_gradient(X)
        gain = xp.sqrt(abs2(fixed).mean((1, 2)) + tiny(X))[:, None, None]
        even = (fixed * (1 / gain)).swapaxes(0, 1)
        _, vectors = xp.linalg.eigh(matmul(even, even.conj().swapaxes(1, 2)))
        axes = vectors[..., : -count - 1 : -1].transpose(1, 2, 0)
        onto = small.adjoint(axes * (gain.mean() / gain))
        spectra = matmul(onto.transpose(2, 0, 1), X.swapaxes(0, 1)).swapaxes(0, 1)
        return cls(spectra, onto, axes * (gain / gain.mean()))

    def lifted(self, filters: Filters) -> Filters:
        """For the microphones. The sources share equally what the components leave out."""
        if self.back is None or self.onto is None:
            return filters
        wide = small.matmul(small.matmul(self.back[None], filters), self.onto[None])
        return with_sum(wide, np.eye(len(self.back), dtype=wide.dtype)[..., None])

    def steering(self, filters: Filters) -> Complex[Array, "sources channels bins"]:
        """How the output of each filter of rank 1 reaches the microphones, at any scale."""
        xp = namespace(filters)
        strongest = abs2(filters).sum(1, keepdims=True).argmax(2, keepdims=True)
        columns = xp.take_along_axis(filters, strongest.astype(np.int32), 2)[:, :, 0]
        return columns if self.back is None else small.matvec(self.back[None], columns)


def sampled_spectra(x: Samples, n_fft: int, n_frames: int) -> Spectrogram:
    """Frames centred on evenly spaced samples. Digital silence and padding do not count."""
    xp, is_sound = namespace(x), (x != 0).any(0)
    heard = xp.cumsum(is_sound, dtype=np.int32)
    ranks = (np.arange(n_frames, dtype=np.float32) + 0.5) / n_frames * heard[-1].astype(np.float32)
    # Entry k is the place of the k-th sample with sound. A search for it would be a loop.
    places = xp.arange(len(heard) + 1, dtype=np.int32)
    centres = with_rows(places, heard * is_sound, places[:-1])[ranks.astype(np.int32) + 1]
    return spectra_at(pad_last(x, n_fft // 2, n_fft // 2), centres, n_fft)


def learn_filters(
    spectra: Sequence[Spectrogram], key: PRNGKeyArray, plan: Plan, progress: Progress | None = None
) -> list[tuple[Filters, Losses]]:
    """For each of the `sampled_spectra`, the filters that give its images, and the objective.

    Where the plan regroups, the spectra must reach from 0 Hz to half its sample rate.
    """
    assert plan.tile is not None
    xp, n_sources, tile = namespace(*spectra), plan.n_sources, plan.tile
    algo = ilrma(n_basis=plan.n_basis or BASES, start="separated")  # an output for each channel
    reduced = in_threads(lambda X: Components.of(X, max(n_sources + 1, FEW)), spectra)
    cut = [_cut(one.spectra, tile.n_bins) for one in reduced]

    def learn(X: Array) -> Any:
        return on_host(_learn(algo, X, key, plan.n_iter, plan.with_losses))

    tiles = xp.concatenate(cut)
    fitting = rows_at_once(tile.n_bins * tile.n_frames * tile_bytes(tiles.shape[1]))
    if xp is jnp and on_accelerator() and len(tiles) <= fitting:
        filters, power, losses = jax.vmap(learn)(tiles)
    else:
        filters, power, losses = map_rows(learn, tiles, progress=progress)

    def finished(components: Components, end: int, count: int) -> tuple[Filters, Losses]:
        rows, n_bins = slice(end - count, end), components.spectra.shape[1]
        apart, heard = _join(filters[rows], power[rows], n_bins)
        members = first_members(heard, n_sources)
        if plan.regroups and n_sources > 1:
            hertz = np.linspace(0, plan.sample_rate / 2, n_bins, dtype=heard.dtype)
            members = regroup(members, heard, components.steering(apart), hertz)
        grouped = total(members[:, k, None, None] * one[None] for k, one in enumerate(apart))
        return components.lifted(grouped), None if losses is None else losses[rows].sum(0)

    counts = [len(own) for own in cut]
    return in_threads(finished, reduced, np.cumsum(counts).tolist(), counts)


def _cut(X: Spectrogram, n_bins: int) -> Complex[Array, "tiles channels tile_bins frames"]:
    """Each tile spans the whole spectrum, so that its bins tell as much as all would."""
    count = -(-X.shape[1] // n_bins)
    X = namespace(X).pad(X, ((0, 0), (0, count * n_bins - X.shape[1]), (0, 0)))
    return X.reshape(len(X), n_bins, count, -1).transpose(2, 0, 1, 3)


@program("n_iter", "with_losses")
def _learn(
    algo: Algorithm, X: Spectrogram, key: PRNGKeyArray, n_iter: int, with_losses: bool
) -> tuple[Filters, Power, Losses]:
    state, losses = advance(algo, algo.init(X, key), X, n_iter, with_losses)
    mics = jnp.arange(len(X), dtype=jnp.int32)
    filters = jax.vmap(lambda mic: algo.filters(state, X, mic), 0, 1)(mics)
    power = by_source(lambda images: total(abs2(images)))(algo.images(state, X))
    return filters, power, losses


def _join(
    filters: Complex[Array, "tiles outputs microphones channels tile_bins"],
    power: Float[Array, "tiles outputs tile_bins frames"],
    n_bins: int,
) -> tuple[Filters, Power]:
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
    filters = filters.reshape(*filters.shape[:3], -1)[..., :n_bins]
    return filters, power.reshape(len(power), -1, len(frames))[:, :n_bins]


def first_members(power: Power, n_sources: int) -> Float[Array, "sources outputs bins"]:
    """Each source's share of each output, before any `regroup`."""
    xp, (n_outputs, n_bins, n_frames) = namespace(power), power.shape
    if n_sources == n_outputs:
        return xp.eye(n_sources, dtype=power.dtype)[..., None].repeat(n_bins, -1)
    support = Support(audible(power.sum((0, 2))), xp.ones(n_frames, power.dtype))
    return group(power, support, n_sources)
