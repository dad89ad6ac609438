"""Filters learned by a batch method from the last seconds, one tile of bins in each push.

A tile holds every k-th bin, so every push does the same work and none is late. Tiles that follow
each other are neighbours in frequency, and each starts from what the last ones heard.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbss.core.algorithm import Algorithm
from jaxbss.core.bound import bind
from jaxbss.kernels import small
from jaxbss.kernels.backend import each
from jaxbss.kernels.numerics import abs2, einsum, pad_last, tiny, total
from jaxbss.kernels.pytree import iterate, pytree, static
from jaxbss.observation import Support
from jaxbss.separation.plan import Timing
from jaxbss.separation.streaming.causal import Filters, Fit, Solution, fitted, made_causal
from jaxbss.separation.streaming.keeping import kept_order
from jaxbss.signal.microphones import best_microphones
from jaxbss.spatial.demixing import DemixingState
from jaxbss.spatial.mixture import fit_whitening
from jaxbss.spatial.permutation import activity, reorder

N_FRAMES = 80  # about 5 s
FADING = 0.04  # of a frame's weight, for each newer one
STEPS = 2
MODEL, OWN, NEIGHBOURS = 0.2, 0.4, 0.6  # their parts in a source's variance
DEGENERATE = -30.0  # log |det|² of unit rows, below which a bin starts afresh

Power = Float[Array, "sources tile_bins frames"]


class Memory(NamedTuple):
    frames: Complex[Array, "tiles channels tile_bins frames"]  # a ring
    newest: Int[Array, ""]
    tile: Int[Array, ""]  # the next to be learned
    demixing: Complex[Array, "tiles sources channels tile_bins"]
    fits: Fit  # of each tile
    solution: Solution
    # Running means over the last tiles.
    power: Power
    envelopes: Power
    heard: Float[Array, "sources channels"]
    microphones: Int[Array, " sources"]


@pytree
class Recent:
    algo: Algorithm
    n_sources: int = static()
    ref_mic: int | None = static()  # None for each source's best
    timing: Timing = static()

    def init(self, first: Filters) -> Memory:
        n_sources, n_channels, _ = first.shape
        tiles = self._cut(first)
        count, width = len(tiles), tiles.shape[-1]
        power = jnp.zeros((n_sources, width, N_FRAMES), jnp.float32)
        return Memory(
            jnp.zeros((count, n_channels, width, N_FRAMES), first.dtype),
            jnp.int32(0),
            jnp.int32(0),
            jnp.zeros_like(tiles),
            Fit(tiles, jnp.zeros((count, n_sources, n_channels, n_channels, width), first.dtype)),
            Solution(first, jnp.zeros_like(first)),
            power,
            power,
            jnp.zeros((n_sources, n_channels), jnp.float32),
            jnp.full(n_sources, self.ref_mic or 0, jnp.int32),
        )

    def learn(
        self, memory: Memory, frame: Complex[Array, "channels bins"], is_new: Array
    ) -> tuple[Memory, Filters]:
        newest = (memory.newest + is_new) % N_FRAMES
        column = jnp.where(is_new, self._cut(frame), memory.frames[..., newest])
        memory = memory._replace(frames=memory.frames.at[..., newest].set(column), newest=newest)
        memory = self._improved(memory)
        solution = made_causal(jax.tree.map(self._join, memory.fits), memory.solution, self.timing)
        return memory._replace(solution=solution), solution.filters

    def _improved(self, memory: Memory) -> Memory:
        tile, X = memory.tile, memory.frames[memory.tile]
        ages = (memory.newest - jnp.arange(N_FRAMES, dtype=jnp.int32)) % N_FRAMES
        recency = jnp.exp(-FADING * ages.astype(jnp.float32))
        demixing, steering, support = self._demixed(X, memory.demixing[tile], memory.power, recency)
        gains = abs2(steering)
        power = abs2(small.apply(demixing, X)) * gains.mean(1)[..., None]
        order = kept_order(power, steering, memory.envelopes, support, tile % 2 == 0)
        demixing, gains = (reorder(part, order, bin_axis=2) for part in (demixing, gains))
        power, gains = reorder(power, order), gains / (gains.mean(1, keepdims=True) + tiny(gains))

        heard = 0.9 * memory.heard + einsum("nmf,nf->nm", gains[..., 1:], power[:, 1:].sum(-1))
        microphones = memory.microphones
        if self.ref_mic is None:
            best = best_microphones(heard, microphones, as_odds=True)
            microphones = jnp.where(tile == 0, best, microphones)
        relative = power / (total(power).mean(-1, keepdims=True)[None] + tiny(power))
        blurred = (relative + memory.power) / 2
        fit = fitted(X, blurred, gains, recency, microphones)
        shapes = 0.7 * memory.envelopes + activity(power, support.frames)

        # Until there are frames enough to fit them to, the filters stay as they are.
        is_ready: Bool[Array, ""] = (total(abs2(X)).sum(0) > 0).sum(dtype=jnp.int32) > 2 * len(X)
        is_ready &= jnp.isfinite(fit.filters.sum() + heard.sum())

        def taken(new: Array, old: Array) -> Array:
            return jnp.where(is_ready, new, old)

        def in_tile(new: Array, old: Array) -> Array:
            return old.at[tile].set(taken(new, old[tile]))

        return Memory(
            memory.frames,
            memory.newest,
            (tile + 1) % self.timing.n_tiles,
            memory.demixing.at[tile].set(jnp.where(is_ready, demixing, 0)),
            jax.tree.map(in_tile, fit, memory.fits),
            memory.solution,
            *map(taken, (blurred, shapes, heard, microphones), memory[-4:]),
        )

    def _demixed(
        self, X: Array, start: Array, neighbours: Power, recency: Array
    ) -> tuple[Filters, Filters, Support]:
        """Some steps of the method: each output's filter, and how it reaches the microphones."""
        onto = back = None
        if self.n_sources < len(X):  # the strongest directions are enough to tell who sounds when
            components = fit_whitening(X)
            onto, back = (
                components.matrix[: self.n_sources],
                components.inverse[:, : self.n_sources],
            )
            X, start = small.apply(onto, X), small.matmul(start, back)
        whitening = fit_whitening(X)
        bound = bind(self.algo, whitening, X)

        def variance(modelled: Array, own: Array, near: Array) -> Array:
            parts = zip((MODEL, OWN, NEIGHBOURS), (modelled, own, near), strict=True)
            mixed = sum(part * p / (p.mean(-1, keepdims=True) + tiny(p)) for part, p in parts)
            return (mixed + tiny(own)) / recency[None]

        def step(models: Any) -> Any:
            spatial, source = models = bound.source_step(models)
            own = bound.observe(spatial).power
            variances = each(variance, bound.variances(models), own, neighbours)
            return bound.spatial.update(spatial, bound.mixture, variances), source

        spatial = DemixingState(_usable(small.matmul(start, whitening.inverse)))
        source = bound.source.resume(None, bound.observe(spatial), jax.random.key(0))
        demixing = _usable(iterate(step, (spatial, source), STEPS)[0][0].demixing)
        mixing = small.matmul(whitening.inverse, small.inverse(demixing)[0])
        demixing = small.matmul(demixing, whitening.matrix)
        if onto is not None and back is not None:
            demixing, mixing = small.matmul(demixing, onto), small.matmul(back, mixing)
        return demixing, mixing.swapaxes(0, 1), bound.mixture.support

    def _cut(self, values: Complex[Array, "*a bins"]) -> Complex[Array, "tiles *a tile_bins"]:
        count = self.timing.n_tiles
        padded = pad_last(values, 0, -values.shape[-1] % count)
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], -1, count), -1, 0)

    def _join(self, tiles: Complex[Array, "tiles *a tile_bins"]) -> Complex[Array, "*a bins"]:
        joined = jnp.moveaxis(tiles, 0, -1).reshape(*tiles.shape[1:-1], -1)
        return joined[..., : self.timing.n_fft // 2 + 1]


def _usable(demixing: Complex[Array, "outputs channels bins"]) -> Array:
    """With rows of unit length; or the principal components, where that is no demixing matrix."""
    lengths = jnp.sqrt(abs2(demixing).sum(1, keepdims=True) + tiny(demixing))
    demixing = small.scaled(demixing, 1 / lengths)
    is_sound = small.inverse(demixing)[1] > DEGENERATE
    return jnp.where(is_sound[None, None], demixing, small.identity(demixing))
