"""Scores of a separation, and diagnostics of a basis. All work under `jit`, `vmap` and `grad`."""

from jaxbss.metrics.basis import orthogonality, sparseness, uniqueness
from jaxbss.metrics.scores import (
    BssScores,
    ImageScores,
    bss_eval,
    bss_eval_images,
    bss_eval_improvement,
    si_sdr,
    si_sdr_improvement,
    si_sdr_with_order,
)

__all__ = [
    "BssScores",
    "ImageScores",
    "bss_eval",
    "bss_eval_images",
    "bss_eval_improvement",
    "orthogonality",
    "si_sdr",
    "si_sdr_improvement",
    "si_sdr_with_order",
    "sparseness",
    "uniqueness",
]
