"""Candidates vote on the order of each other's bins. This is our own.

A long frame separates best, but has few frames to order its many bins by, so it swaps narrow bands.
No bin's `overlap` shows that. Candidates at other frames seldom swap the same band, so their mean
tells the right order. It is a mean of waveforms: with spare microphones, filters that give the same
sound can differ widely.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbss.kernels import small
from jaxbss.kernels.arrays import in_threads, stop_gradient
from jaxbss.kernels.assignment import best_order
from jaxbss.kernels.numerics import matmul, peak, total
from jaxbss.separation.auto.components import Filters
from jaxbss.separation.waveform import span
from jaxbss.signal.frames import Frame
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.spatial.permutation import match, reorder

# Another order must beat a bin's own by this share of the lead that a clean swap would give it.
# Closer votes are in bins that nobody separated, where moving does more harm than good.
MARGIN = 0.5


def agreed(
    filters: Sequence[Filters], frames: Sequence[Frame], x: Float[Any, "channels samples"]
) -> list[Filters]:
    """Each candidate's filters, with every bin's sources in the order of the candidates' mean."""
    if len(filters) < 3:  # two cannot outvote each other
        return list(filters)
    x = stop_gradient(x / peak(x))
    frames = [Frame(n_fft, n_fft // 2) for n_fft, _ in frames]  # enough for a vote, and quicker

    def at_first_microphone(one: Filters, frame: Frame) -> tuple[Any, Any]:
        Y = small.apply(stop_gradient(one[:, 0]), analyse(x, *frame))
        return Y, synthesise(Y, *frame, x.shape[1])

    spectra, sounds = zip(*in_threads(at_first_microphone, filters, frames), strict=True)
    names = [match(sounds[len(sounds) // 2], y) for y in sounds]
    mean = total(y[own] for y, own in zip(sounds, names, strict=True)) * span(x)[None]
    clean_lead = 1 - 2 / len(filters)  # all against one, as a share of all scores

    def reordered(one: Filters, Y: Any, own: Any, frame: Frame) -> Filters:
        scores = matmul(analyse(mean, *frame).swapaxes(0, 1), Y[own].conj().transpose(1, 2, 0)).real
        staying = np.eye(len(Y), dtype=scores.dtype)[None] * (MARGIN * clean_lead / len(Y))
        order = best_order(scores + staying * abs(scores).sum((1, 2), keepdims=True))
        return reorder(one, own[order].T, bin_axis=3)

    return in_threads(reordered, filters, spectra, names, frames)
