"""The filters that come nearest to each source, of those that look only so far ahead.

The fit is separate in each bin, and the limit is separate at each lag. The alternating direction
method of multipliers joins the two, with one of its steps in each push.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbss.linalg import hermitian, small
from jaxbss.linalg.numerics import tiny
from jaxbss.linalg.planes import weighted_sums
from jaxbss.planning.streams import Timing
from jaxbss.spatial.whitening import outer_products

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
    """The objective of `spatial.regression.fit_filters`, for sources of this power and gain."""
    count = len(power)
    power = power + IN_FRAME * power.mean(1, keepdims=True)
    at_microphones = gains[:, microphones, :, None]
    own = [at_microphones[n, n] * power[n] for n in range(count)]
    rest = [
        sum((at_microphones[k, n] * power[k] for k in range(count) if k != n), 0 * own[n])
        for n in range(count)
    ]
    weights = [recency[None] / (plane + FLOOR) for plane in (*own, *rest)]
    sums = weighted_sums(weights, outer_products(X))
    gram = sums[:count] + sums[count:]
    pull = (PULL / len(X) * hermitian.trace(gram) + tiny(gram))[:, None, None]
    slack = hermitian.unpack(hermitian.inverse(gram / pull + small.identity(gram))[0])
    rows = jax.nn.one_hot(microphones, len(X), dtype=gram.dtype)
    cross = (rows[..., None, None] * hermitian.unpack(sums[count:] / pull)).sum(1, keepdims=True)
    return Fit(small.matmul(cross, slack)[:, 0], slack)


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
