"""One separation at one frame length."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbss import waveform
from jaxbss.algorithm import Algorithm
from jaxbss.methods import ilrma, mnmf
from jaxbss.planning import Frame


def candidate_method(n_channels: int, n_sources: int, n_basis: int | None) -> Algorithm:
    if n_sources > n_channels:
        return mnmf(n_sources=n_sources, n_basis=n_basis)
    return ilrma(n_sources=n_sources, n_basis=n_basis, start="separated")


def candidate(): ...
