"""Filters learned by a batch method from the last seconds, one tile of bins in each push.

A tile holds every k-th bin, so every push does the same work and none is late. Tiles that follow
each other are neighbours in frequency, and each starts from what the last ones heard. A tile
is demixed, put in the order of the last ones, and given a beamformer, which is then made causal.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbss.core.algorithm import Algorithm, State
from jaxbss.core.loop import run
from jaxbss.kernels import small
from jaxbss.kernels.covariance import diagonal, divided, loaded
from jaxbss.kernels.numerics import abs2, einsum, pad_last, tiny, total
from jaxbss.kernels.pytree import pytree, static
from jaxbss.observation import Observation, Support
from jaxbss.separation.plan import StreamPlan
from jaxbss.separation.reference import best_microphones
from jaxbss.separation.waveform import MISFITS
from jaxbss.source.model import SourceModel
from jaxbss.spatial.beamforming import normal_equations
from jaxbss.spatial.demixing import DemixingState
from jaxbss.spatial.mixture import fit_whitening
from jaxbss.spatial.permutation import Order, activity, align, match, match_bins, reorder

N_FRAMES = 80  # about 5 s
FADING = 0.04  # of a frame's weight, for each newer one
STEPS = 2
MODEL, OWN, NEIGHBOURS = 0.2, 0.4, 0.6  # their parts in a source's variance
DEGENERATE = -30.0  # log |det|² of unit rows, below which a bin starts afresh
BETTER = 1.1  # how much more the bins must agree for a fresh order to be taken
DIRECTION = 4.0  # the weight of space in that agreement, beside time
PULL = 0.05  # towards the causal filters, as a share of a bin's mean eigenvalue
LEAK = 0.9  # of the multipliers in each step, since the fit keeps changing
IN_FRAME, FLOOR = 0.1, 0.01  # added to a power, of its frame's mean and of its bin's

Filters = Complex[Array, "sources channels bins"]
Power = Float[Array, "sources tile_bins frames"]


class Fit(NamedTuple):
    """The best filters near some others `f` are `filters + f @ slack`."""

    filters: Filters
    slack: Complex[Array, "sources channels channels bins"]


class Solution(NamedTuple):
    filters: Filters
    multipliers: Filters


class RecentState(NamedTuple):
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
class Blended(SourceModel):
    """A model's variances, blended with the power in each bin and in its neighbours."""

    model: SourceModel
    neighbours: Power
    recency: Float[Array, " frames"]

    def update(self, state: Any, observed: Observation) -> Any:
        return self.model.update(state, observed)

    def variances(self, state: Any, observed: Observation) -> Power:
        powers = jnp.asarray(self.model.variances(state, observed)), observed.power, self.neighbours
        parts = zip((MODEL, OWN, NEIGHBOURS), powers, strict=True)
        mixed = total(part * p / (p.mean(-1, keepdims=True) + tiny(p)) for part, p in parts)
        return (mixed + tiny(mixed)) / self.recency[None, None]


@pytree
class Recent:
    algo: Algorithm
    n_sources: int = static()
    ref_mic: int | None = static()  # None for each source's best
    plan: StreamPlan = static()

    def init(self, first: Filters) -> RecentState:
        n_sources, n_channels, _ = first.shape
        tiles = self._cut(first)
        count, width = len(tiles), tiles.shape[-1]
        power = jnp.zeros((n_sources, width, N_FRAMES), jnp.float32)
        return RecentState(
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
        self, state: RecentState, frame: Complex[Array, "channels bins"], is_new: Array
    ) -> tuple[RecentState, Filters]:
        newest = (state.newest + is_new) % N_FRAMES
        column = jnp.where(is_new, self._cut(frame), state.frames[..., newest])
        state = state._replace(frames=state.frames.at[..., newest].set(column), newest=newest)
        state = self._improved(state)
        solution = made_causal(jax.tree.map(self._join, state.fits), state.solution, self.plan)
        return state._replace(solution=solution), solution.filters

    def _improved(self, state: RecentState) -> RecentState:
        tile, X = state.tile, state.frames[state.tile]
        ages = (state.newest - jnp.arange(N_FRAMES, dtype=jnp.int32)) % N_FRAMES
        recency = jnp.exp(-FADING * ages.astype(jnp.float32))
        try:
            demixing, steering, support = self._demixed(
                X, state.demixing[tile], state.power, recency
            )
        except MISFITS as error:
            raise ValueError(
                f"the method cannot run on a stream, which is learned {X.shape[1]} bins and "
                f"{self.n_sources} directions at a time: give one that holds no array for each bin "
                f"or channel, or use separate. It failed with: {error}"
            ) from error
        gains = abs2(steering)
        power = abs2(small.apply(demixing, X)) * gains.mean(1)[..., None]
        order = _tracked_order(power, steering, state.envelopes, support, tile % 2 == 0)
        demixing, gains = (reorder(part, order, bin_axis=2) for part in (demixing, gains))
        power, gains = reorder(power, order), gains / (gains.mean(1, keepdims=True) + tiny(gains))

        heard = 0.9 * state.heard + einsum("nmf,nf->nm", gains[..., 1:], power[:, 1:].sum(-1))
        microphones = state.microphones
        if self.ref_mic is None:
            best = best_microphones(heard, microphones, as_odds=True)
            microphones = jnp.where(tile == 0, best, microphones)
        relative = power / (total(power).mean(-1, keepdims=True)[None] + tiny(power))
        blurred = (relative + state.power) / 2
        fit = fitted(X, blurred, gains, recency, microphones)
        shapes = 0.7 * state.envelopes + activity(power, support.frames)

        # Until there are frames enough to fit them to, the filters stay as they are.
        is_ready: Bool[Array, ""] = (total(abs2(X)).sum(0) > 0).sum(dtype=jnp.int32) > 2 * len(X)
        is_ready &= jnp.isfinite(fit.filters.sum() + heard.sum())

        def taken(new: Array, old: Array) -> Array:
            return jnp.where(is_ready, new, old)

        def in_tile(new: Array, old: Array) -> Array:
            return old.at[tile].set(taken(new, old[tile]))

        return RecentState(
            state.frames,
            state.newest,
            (tile + 1) % self.plan.n_tiles,
            state.demixing.at[tile].set(jnp.where(is_ready, demixing, 0)),
            jax.tree.map(in_tile, fit, state.fits),
            state.solution,
            *map(taken, (blurred, shapes, heard, microphones), state[-4:]),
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
        whitening, model = fit_whitening(X), self.algo.source
        algo = dataclasses.replace(self.algo, source=Blended(model, neighbours, recency))
        algo, mixture = algo.bound(whitening, X)
        spatial = DemixingState(_usable(small.matmul(start, whitening.inverse)))
        source = model.resume(None, algo.spatial.observe(spatial, mixture), jax.random.key(0))
        state = run(algo, State(whitening, spatial, source), mixture, STEPS)
        demixing = _usable(state.spatial.demixing)
        mixing = small.matmul(whitening.inverse, small.inverse(demixing)[0])
        demixing = small.matmul(demixing, whitening.matrix)
        if onto is not None and back is not None:
            demixing, mixing = small.matmul(demixing, onto), small.matmul(back, mixing)
        return demixing, mixing.swapaxes(0, 1), mixture.support

    def _cut(self, values: Complex[Array, "*a bins"]) -> Complex[Array, "tiles *a tile_bins"]:
        count = self.plan.n_tiles
        padded = pad_last(values, 0, -values.shape[-1] % count)
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], -1, count), -1, 0)

    def _join(self, tiles: Complex[Array, "tiles *a tile_bins"]) -> Complex[Array, "*a bins"]:
        joined = jnp.moveaxis(tiles, 0, -1).reshape(*tiles.shape[1:-1], -1)
        return joined[..., : self.plan.n_fft // 2 + 1]


def _usable(demixing: Complex[Array, "outputs channels bins"]) -> Array:
    """With rows of unit length; or the principal components, where that is no demixing matrix."""
    lengths = jnp.sqrt(abs2(demixing).sum(1, keepdims=True) + tiny(demixing))
    demixing = small.scaled(demixing, 1 / lengths)
    is_sound = small.inverse(demixing)[1] > DEGENERATE
    return jnp.where(is_sound[None, None], demixing, small.identity(demixing))


def _tracked_order(
    power: Power, steering: Filters, before: Power, support: Support, is_checked: Bool[Array, ""]
) -> Order:
    """Permutation tracking: the order that follows the envelopes `before`.

    Alone, that would keep a swapped band. So it gives way to a fresh order that is clearly better.
    That is not checked in every push, since it is slow.
    """
    now = activity(power, support.frames)
    kept = match_bins(before, now, support.bins)
    return jax.lax.cond(
        is_checked, lambda: _better_order(kept, now, power, steering, before, support), lambda: kept
    )


def _better_order(
    kept: Order, now: Array, power: Array, steering: Array, before: Array, support: Support
) -> Order:
    fresh = align(power, support)

    def pooled(shapes: Array, weights: Array) -> Float[Array, "sources frames"]:
        return einsum("nft,f->nt", shapes, weights)

    def agreement(order: Order) -> Array:
        in_time = jnp.sqrt((pooled(reorder(now, order), support.bins) ** 2).sum(-1)).sum()
        in_space = _one_direction(reorder(steering, order, bin_axis=2), support.bins)
        return in_time * jnp.exp(DIRECTION * in_space)

    # Where bands disagree, the loud and low one stays. A DC offset lies in the first bins.
    place = jnp.arange(len(support.bins), dtype=power.dtype)
    loud = power.sum((0, 2)) * support.bins * (place > 1) / (place + 16)
    fresh_names = match(pooled(before, loud), pooled(reorder(now, fresh), loud))
    return jnp.where(agreement(fresh) > BETTER * agreement(kept), fresh[fresh_names], kept)


def _one_direction(steering: Filters, bins: Float[Array, " bins"]) -> Float[Array, ""]:
    """1 if all bins give two sources the same difference of delays. A voice's low and high bands
    often alternate in time, so over a few seconds that cue alone would swap them."""
    relative = steering[:, 1:] * steering[:, :1].conj()
    between = relative * jnp.roll(relative, 1, 0).conj()
    phases = small.scaled(between, bins[None, None] / (abs(between) + tiny(between) ** 2))
    return jnp.fft.fft(phases, 1024).real.max(-1).mean() / bins.sum()


def fitted(
    X: Complex[Array, "channels bins frames"],
    power: Float[Array, "sources bins frames"],
    gains: Float[Array, "sources channels bins"],
    recency: Float[Array, " frames"],
    microphones: Int[Array, " sources"],
) -> Fit:
    """The Wiener beamformer for sources of this power and gain, with a pull for its ridge."""
    count = len(power)
    power = power + IN_FRAME * power.mean(1, keepdims=True)
    at_microphones = gains[:, microphones, :, None]
    own = [at_microphones[n, n] * power[n] for n in range(count)]
    rest = [
        sum((at_microphones[k, n] * power[k] for k in range(count) if k != n), 0 * own[n])
        for n in range(count)
    ]
    speech, noise = (recency[None, None] / (jnp.stack(one, 1) + FLOOR) for one in (rest, own))
    x = X.swapaxes(0, 1)
    gram, cross = normal_equations(x, x[:, microphones, None], speech, noise)
    pull = PULL * diagonal(gram).mean(-1, keepdims=True) + tiny(gram)
    rows = jnp.concatenate([cross, loaded(jnp.zeros_like(gram), pull)], 2)
    solved = jnp.moveaxis(divided(rows, loaded(gram, pull)), 0, -1)
    return Fit(solved[:, 0], solved[:, 1:])


def made_causal(fit: Fit, last: Solution, plan: StreamPlan) -> Solution:
    """A step towards the best filters of those that look only as far ahead as the delay.

    The fit is separate in each bin, and the limit is separate at each lag. The alternating
    direction method of multipliers (Boyd et al. 2011) joins the two. Using it for this is our own.
    """
    free = fit.filters + small.matmul((last.filters - last.multipliers)[:, None], fit.slack)[:, 0]
    filters = cut_short(free + last.multipliers, plan)
    return Solution(filters, LEAK * (last.multipliers + free - filters))


def cut_short(filters: Filters, plan: StreamPlan) -> Filters:
    """Less what would look further ahead than the delay, or wrap around a frame."""
    is_kept = (np.arange(plan.n_fft) + plan.delay) % plan.n_fft < plan.n_taps
    responses = jnp.fft.irfft(filters, plan.n_fft)
    return jnp.fft.rfft(responses * is_kept.astype(np.float32)[None, None])
