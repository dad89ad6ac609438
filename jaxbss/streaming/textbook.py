"""Online AuxIVA, the baseline: one step for each frame, on covariances that forget.

Taniguchi, Ono, Kawamura and Sagayama, "An auxiliary-function approach to online independent vector
analysis for real-time blind source separation", HSCMA 2014.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbss.linalg import hermitian, small
from jaxbss.linalg.numerics import abs2, loading, tiny
from jaxbss.linalg.planes import PerSource
from jaxbss.linalg.pytree import pytree, static
from jaxbss.planning.streams import Timing
from jaxbss.spatial.updates import ip
from jaxbss.streaming.causal import Filters, cut_short

FORGETTING = 0.99
FIRST_COVARIANCE = 1e-3


class Memory(NamedTuple):
    demixing: Complex[Array, "sources channels bins"]
    covariances: PerSource


@pytree
class Textbook:
    ref_mic: int = static()
    timing: Timing = static()

    def init(self, first: Filters) -> Memory:
        identity = small.identity(jnp.zeros((len(first), *first.shape), jnp.float32))
        return Memory(identity[0].astype(first.dtype), FIRST_COVARIANCE * identity)

    def learn(
        self, memory: Memory, frame: Complex[Array, "channels bins"], is_new: Array
    ) -> tuple[Memory, Filters]:
        memory = jax.lax.cond(is_new, lambda: step(memory, frame), lambda: memory)
        filters = small.inverse(memory.demixing)[0][self.ref_mic, :, None] * memory.demixing
        return memory, cut_short(filters, self.timing)


def step(memory: Memory, x: Complex[Array, "channels bins"]) -> Memory:
    """For the Laplace model, whose variance is the norm of a source's frame."""
    norms = jnp.sqrt(abs2(small.matvec(memory.demixing, x)).sum(-1) + tiny(x))
    products = hermitian.loaded(hermitian.outer(x.real, x.imag), loading(x), loading(x) ** 2)
    added = products[None] / norms[:, None, None, None]
    covariances = FORGETTING * memory.covariances + (1 - FORGETTING) * added
    return Memory(ip(memory.demixing, covariances), covariances)
