"""All talkers' frames end to end without their silences, which are most of a meeting's tracks."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbss.kernels.arrays import namespace
from jaxbss.signal.transform import synthesise
from jaxbss.talkers.turns import Stretch

OVERLAP = 4  # frames that each hop of a waveform is part of


class Packing(NamedTuple):
    columns: Int[np.ndarray, " kept"]  # of the stretches' results end to end, after one of zeros
    hops: Int[np.ndarray, "talkers frames"]  # among those kept; past their end for silence

    @classmethod
    def of(cls, plan: Sequence[Stretch], n_talkers: int) -> Self:
        """Each run follows enough silent frames that it does not sound in the run before it."""
        columns, done = np.zeros((n_talkers, plan[-1].frames.stop), np.int32), 1
        for frames, talkers, _ in plan:
            shape = len(talkers), frames.stop - frames.start
            columns[talkers, frames] = done + np.arange(np.prod(shape)).reshape(shape)
            done += np.prod(shape)
        ahead = np.pad(columns, ((0, 0), (0, OVERLAP - 1)), constant_values=1)
        is_kept = np.lib.stride_tricks.sliding_window_view(ahead, OVERLAP, 1).any(2)
        places = is_kept.cumsum(dtype=np.int32).reshape(is_kept.shape) - 1
        return cls(columns[is_kept], np.where(is_kept, places, np.int32(is_kept.sum())))

    def packed(
        self, results: Sequence[Complex[Any, "bins _talkers microphones _frames"]]
    ) -> Complex[Any, "bins microphones kept"]:
        """From each stretch's result for the talkers who have the floor in it."""
        xp, (n_bins, _, n_mics, _) = namespace(*results), results[0].shape
        rows = [one.swapaxes(1, 2).reshape(n_bins, n_mics, -1) for one in results]
        silence = xp.zeros((n_bins, n_mics, 1), rows[0].dtype)
        return xp.concatenate([silence, *rows], 2).take(self.columns, 2)

    def tracks(
        self, Y: Complex[Any, "bins microphones kept"], hop_length: int, length: int
    ) -> Float[Any, "talkers microphones samples"]:
        frame, n_hops = (OVERLAP * hop_length, hop_length), len(self.columns) + 1
        y = synthesise(Y.swapaxes(0, 1), *frame, n_hops * hop_length)
        y = y.reshape(len(y), n_hops, hop_length).take(self.hops, 1)
        return y.reshape(*y.shape[:2], -1)[..., :length].swapaxes(0, 1)
