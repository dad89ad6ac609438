"""Online AuxIVA, the baseline: one step for each frame, on covariances that forget.

Taniguchi, Ono, Kawamura and Sagayama, "An auxiliary-function approach to online independent vector
analysis for real-time blind source separation", HSCMA 2014.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxbss.kernels import hermitian, small
from jaxbss.kernels.matrices import bins_first, bins_last, unpacked
from jaxbss.kernels.numerics import abs2, loading, tiny
from jaxbss.kernels.passes import PerSource
from jaxbss.kernels.pytree import pytree, static
from jaxbss.separation.plan import StreamPlan
from jaxbss.separation.streaming.recent import Filters, cut_short
from jaxbss.signal.microphones import HIDDEN, best_microphones
from jaxbss.spatial.demixing import ip

FORGETTING = 0.99
FIRST_COVARIANCE = 1e-3


class TextbookState(NamedTuple):
    demixing: Filters
    covariances: PerSource
    heard: Float[Array, "sources channels"]  # each one's recent power at each microphone
    microphones: Int[Array, " sources"]


@pytree
class Textbook:
    ref_mic: int | None = static()  # None for each source's best
    plan: StreamPlan = static()

    def init(self, first: Filters) -> TextbookState:
        identity = small.identity(jnp.zeros((len(first), *first.shape), jnp.float32))
        matrices = identity[0].astype(first.dtype), FIRST_COVARIANCE * identity
        microphones = jnp.full(len(first), self.ref_mic or 0, jnp.int32)
        return TextbookState(*matrices, jnp.zeros(first.shape[:2], jnp.float32), microphones)

    def learn(
        self, state: TextbookState, frame: Complex[Array, "channels bins"], is_new: Array
    ) -> tuple[TextbookState, Filters]:
        before, heard, microphones = state[:2], state.heard, state.microphones
        demixing, covariances = jax.lax.cond(is_new, lambda: step(*before, frame), lambda: before)
        steering = small.inverse(demixing)[0].swapaxes(0, 1)
        if self.ref_mic is None:
            power = abs2(steering * small.matvec(demixing, frame)[:, None]).sum(-1)
            heard = jnp.where(is_new, FORGETTING * heard + power, heard)
            microphones = best_microphones(heard, microphones, HIDDEN)
        gains = steering[jnp.arange(len(steering), dtype=jnp.int32), microphones]
        filters = cut_short(gains[:, None] * demixing, self.plan)
        return TextbookState(demixing, covariances, heard, microphones), filters


def step(
    demixing: Filters, covariances: PerSource, x: Complex[Array, "channels bins"]
) -> tuple[Filters, PerSource]:
    """For the Laplace model, whose variance is the norm of a source's frame."""
    norms = jnp.sqrt(abs2(small.matvec(demixing, x)).sum(-1) + tiny(x))
    products = hermitian.loaded(hermitian.outer(x.real, x.imag), loading(x), loading(x) ** 2)
    added = products[None] / norms[:, None, None, None]
    covariances = FORGETTING * covariances + (1 - FORGETTING) * added
    return bins_last(ip(bins_first(demixing), unpacked(covariances))), covariances
