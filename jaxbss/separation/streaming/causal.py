"""The filters that come nearest to each source, of those that look only so far ahead.

The fit is separate in each bin, and the limit is separate at each lag. The alternating direction
method of multipliers (Boyd et al. 2011) joins the two, with one of its steps in each push. Using
it for this is our own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbss.kernels import small
from jaxbss.kernels.covariance import diagonal, divided, loaded
from jaxbss.kernels.numerics import tiny
from jaxbss.separation.plan import Timing
from jaxbss.spatial.beamformers import normal_equations

PULL = 0.05  # towards the causal filters, as a share of a bin's mean eigenvalue
LEAK = 0.9  # of the multipliers in each step, since the fit keeps changing
IN_FRAME, FLOOR = 0.1, 0.01  # added to a power, of its frame's mean and of its bin's

Filters = Complex[Array, "sources channels bins"]


class Fit(NamedTuple):
    """The best filters near some others `f` are `filters + f @ slack`."""

    filters: Filters
    slack: Complex[Array, "sources channels channels bins"]


class Solution(NamedTuple):
    filters: Filters
    multipliers: Filters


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


def made_causal(fit: Fit, last: Solution, timing: Timing) -> Solution:
    free = fit.filters + small.matmul((last.filters - last.multipliers)[:, None], fit.slack)[:, 0]
    filters = cut_short(free + last.multipliers, timing)
    return Solution(filters, LEAK * (last.multipliers + free - filters))


def cut_short(filters: Filters, timing: Timing) -> Filters:
    """Less what would look further ahead than the delay, or wrap around a frame."""
    is_kept = (np.arange(timing.n_fft) + timing.delay) % timing.n_fft < timing.n_taps
    return jnp.fft.rfft(
        jnp.fft.irfft(filters, timing.n_fft) * is_kept.astype(np.float32)[None, None]
    )
