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

from jaxbss.algorithm.core import Algorithm
from jaxbss.algorithm.waveform import advance, on_host
from jaxbss.dsp.transform import spectra_at
from jaxbss.linalg.arrays import Progress, map_rows, namespace, stop_gradient
from jaxbss.linalg.assignment import best_order
from jaxbss.linalg.numerics import abs2, matmul, pad_last, share, sounding
from jaxbss.linalg.programs import program
from jaxbss.planning.frames import Tile
from jaxbss.spatial.permutation import envelopes

Filters = Complex[Array, "sources microphones channels bins"]


class Learner(NamedTuple):
    algo: Algorithm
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
    progress: Progress | None = None,
) -> list[tuple[Filters, Float[Array, " n_iter"] | None]]:
    """For each of the `sampled_spectra`, the filters that give its images, and the objective."""
    xp, (algo, tile, n_iter, with_losses) = namespace(*spectra), learner
    groups = [_cut(X, tile.n_bins) for X in spectra]
    tiles = xp.concatenate(groups)

    def learn(X: Array) -> Any:
        return on_host(_learn(algo, X, key, n_iter, with_losses))

    filters, envelope, losses = map_rows(learn, tiles, progress=progress)
    ends = np.cumsum([len(group) for group in groups])
    rows = [slice(end - len(group), end) for end, group in zip(ends, groups, strict=True)]
    return [
        (
            _join(filters[row], envelope[row])[..., : X.shape[1]],
            None if losses is None else losses[row].sum(0),
        )
        for X, row in zip(spectra, rows, strict=True)
    ]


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
) -> tuple[Filters, Float[Array, "sources bins frames"], Array | None]:
    state, losses = advance(algo, algo.init(X, key), X, n_iter, with_losses)
    filters = jax.vmap(lambda mic: algo.filters(state, X, mic), 0, 1)(
        jnp.arange(len(X), dtype=jnp.int32)
    )
    heard = abs2(algo.images(state, X, [0])[:, 0])
    return filters, envelopes(jnp.sqrt(share(stop_gradient(heard))), sounding(X)), losses


def _join(
    filters: Complex[Array, "tiles sources microphones channels bins"],
    envelope: Float[Array, "tiles sources bins frames"],
) -> Filters:
    """Neighbouring bins hear nearly the same, which gives all tiles one order of sources."""
    xp, envelope = namespace(filters), envelope.reshape(*envelope.shape[:2], -1)
    steps = best_order(matmul(envelope[:-1], envelope[1:].swapaxes(1, 2)))
    orders = [xp.arange(filters.shape[1], dtype=np.int32)]
    for step in steps:
        orders.append(step[orders[-1]])
    ordered = xp.stack([tile[order] for tile, order in zip(filters, orders, strict=True)], -1)
    return ordered.reshape(*ordered.shape[:-2], -1)
