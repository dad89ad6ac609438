"""Filters learned by a batch method from the last seconds, one tile of bins in each push.

A tile holds every k-th bin, so every push does the same work and none is late.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbss.algorithm.bound import bind
from jaxbss.algorithm.core import Algorithm
from jaxbss.linalg import small
from jaxbss.linalg.assignment import good_order
from jaxbss.linalg.iteration import iterate
from jaxbss.linalg.numerics import abs2, einsum, pad_last, share, tiny
from jaxbss.linalg.planes import each
from jaxbss.linalg.pytree import pytree, static
from jaxbss.spatial.demixing import DemixingState, heard_power
from jaxbss.spatial.grouping import group
from jaxbss.spatial.permutation import align, envelopes, likeness, reorder
from jaxbss.spatial.whitening import fit_whitening

N_FRAMES = 48  # about 6 s
FADING = 1 / 40  # of a frame's weight, for each newer one
STEPS = 2
SPAN, LEAK, RHO, REG, ALIGN, FLOOR, MIX = .6, .9, .03, 1, 1, 1e-2, 0.1
REACH = 0.15  # of the spectrum: the bins that a bin takes its order from
DEGENERATE = -30.0  # log |det|² of unit rows, below which a bin starts afresh

Filters = Complex[Array, "sources channels bins"]


class Memory(NamedTuple):
    frames: Complex[Array, "tiles channels tile_bins frames"]  # a ring
    newest: Int[Array, ""]
    demixing: Complex[Array, "tiles channels channels tile_bins"]
    filters: Complex[Array, "tiles sources channels tile_bins"]
    slack: Complex[Array, "tiles sources channels channels tile_bins"]
    causal: Filters
    debt: Filters
    # Of the last tile: the next takes its order of outputs, and of sources, from these.
    outputs: Float[Array, "channels tile_bins frames"]
    sources: Float[Array, "sources frames"]


@pytree
class Recent:
    algo: Algorithm
    n_sources: int = static()
    n_bins: int = static()
    n_tiles: int = static()
    delay: int = static()

    def init(self, n_channels: int) -> Memory:
        width, count = -(-self.n_bins // self.n_tiles), self.n_tiles
        filters = jnp.zeros((count, self.n_sources, n_channels, width), jnp.complex64)
        return Memory(
            jnp.zeros((count, n_channels, width, N_FRAMES), jnp.complex64),
            jnp.int32(0),
            jnp.zeros((count, n_channels, n_channels, width), jnp.complex64),
            filters.at[:, :, 0].set(1 / self.n_sources),
            jnp.zeros((count, self.n_sources, n_channels, n_channels, width), jnp.complex64),
            *[jnp.zeros((self.n_sources, n_channels, self.n_bins), jnp.complex64)] * 2,
            jnp.zeros((n_channels, width, N_FRAMES), jnp.float32),
            jnp.zeros((self.n_sources, N_FRAMES), jnp.float32),
        )

    def learn(
        self,
        memory: Memory,
        frame: Complex[Array, "channels bins"],
        is_new: Bool[Array, ""],
        turn: Array,
    ) -> tuple[Memory, Filters]:
        padded = pad_last(frame, 0, -self.n_bins % self.n_tiles)
        tiles = padded.reshape(len(frame), -1, self.n_tiles).transpose(2, 0, 1)
        newest = (memory.newest + is_new) % N_FRAMES
        column = jnp.where(is_new, tiles, memory.frames[..., newest])
        memory = memory._replace(frames=memory.frames.at[..., newest].set(column), newest=newest)
        memory = self._improve(memory, turn)
        def joined(tiles):
            return jnp.moveaxis(tiles, 0, -1).reshape(*tiles.shape[1:-1], -1)[..., : self.n_bins]

        free = joined(memory.filters) + small.matmul((memory.causal - memory.debt)[:, None], joined(memory.slack))[:, 0]
        n_fft = 2 * self.n_bins - 2
        lags = (np.arange(n_fft) + self.delay) % n_fft
        causal = jnp.fft.rfft(jnp.fft.irfft(free + memory.debt) * (lags < SPAN * n_fft)[None, None])
        return memory._replace(causal=causal, debt=LEAK * (memory.debt + free - causal)), causal

    def _improve(self, memory: Memory, tile: Array) -> Memory:
        X = memory.frames[tile]
        whitening = fit_whitening(X)
        bound = bind(self.algo, whitening, X)
        mixture, support = bound.mixture, bound.mixture.support
        ages = (memory.newest - jnp.arange(N_FRAMES, dtype=jnp.int32)) % N_FRAMES
        discount = jnp.exp(FADING * ages.astype(jnp.float32))[None]

        def step(models: Any) -> Any:
            spatial, source = bound.source_step(models)
            variances = each(lambda plane: plane * discount, bound.variances((spatial, source)))
            return bound.spatial.update(spatial, mixture, variances), source

        spatial = DemixingState(_usable(small.matmul(memory.demixing[tile], whitening.inverse)))
        source = bound.source.resume(None, bound.observe(spatial), jax.random.key(0))
        (spatial, _), _ = iterate(step, (spatial, source), STEPS)

        demixing = _usable(spatial.demixing)
        power = heard_power(demixing, mixture)
        outputs = envelopes(jnp.sqrt(share(power)), support.frames)
        order = good_order(likeness(outputs, memory.outputs, support.bins, REACH)).T
        if ALIGN:
            order = align(share(power), support)
            order = order[good_order(einsum("it,jt->ij", memory.outputs.sum(1), reorder(outputs, order).sum(1)))]
        demixing = reorder(demixing, order, bin_axis=2)
        power, outputs = reorder(power, order), reorder(outputs, order)
        spatial_model: Any = bound.spatial
        filters = spatial_model.filters(
            DemixingState(demixing), mixture, whitening.inverse[:1], len(X)
        )
        filters, sources = small.matmul(filters[:, 0], whitening.matrix), memory.sources
        if self.n_sources < len(X):
            members = group(power, support, self.n_sources)
            heard = jnp.sqrt(share(einsum("nmf,mft->nft", members, power))).mean(1)
            heard = envelopes(heard, support.frames)
            order = good_order(einsum("it,jt->ij", sources, heard))
            filters = small.matmul(members[order], filters)
            sources = 0.9 * sources + heard[order]
        own = abs2(small.apply(filters, X))
        rest = abs2(X[:1] - small.apply(filters, X))
        mean = (own + rest).mean(-1, keepdims=True) + tiny(own)
        own, rest = (p / mean for p in (own, rest))
        own, rest = (1 / (p + MIX * p.mean(1, keepdims=True) + FLOOR) / discount[None] for p in (own, rest))
        weight = own + rest if REG else jnp.ones_like(own)
        products = X[:, None] * X.conj()[None]
        gram = (weight[:, None, None] * products[None]).sum(-1)
        cross = (rest[:, None] * products[:1]).sum(-1) if REG == 1 else small.matmul(filters[:, None], gram)[:, 0]
        rho = RHO * (gram * small.identity(gram)).real.sum((1, 2), keepdims=True) / len(X) + 1e-10
        inverse = jax.vmap(lambda m: small.inverse(m)[0])(gram / rho + small.identity(gram))
        filters = small.matmul(cross[:, None] / rho, inverse)[:, 0]
        # Until there are frames enough to fit them to, the filters stay as they are.
        is_ready = (abs2(X).sum((0, 1)) > 0).sum(dtype=jnp.int32) > len(X)
        filters = jnp.where(is_ready & jnp.isfinite(filters).all(), filters, memory.filters[tile])
        return memory._replace(
            demixing=memory.demixing.at[tile].set(
                small.matmul(demixing, whitening.matrix) * is_ready
            ),
            filters=memory.filters.at[tile].set(filters),
            slack=memory.slack.at[tile].set(inverse * is_ready),
            outputs=outputs,
            sources=sources,
        )


def _usable(demixing: Complex[Array, "outputs channels bins"]) -> Array:
    """With rows of unit length; or the principal components, where that is no demixing matrix."""
    lengths = jnp.sqrt(abs2(demixing).sum(1, keepdims=True) + tiny(demixing))
    demixing = small.scaled(demixing, 1 / lengths)
    is_sound = small.inverse(demixing)[1] > DEGENERATE
    return jnp.where(is_sound[None, None], demixing, small.identity(demixing))
