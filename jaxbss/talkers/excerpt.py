"""A signal without the stretches in which a talker is silent, so that no work is spent on those."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxbss.signal.windows import flagged, runs
from jaxbss.talkers.presence import VAD_HOP, vad_frames

MARGIN = vad_frames(0.16)  # a beamformer's frames reach so far past the ends of a turn


class Excerpt(NamedTuple):
    """The VAD frames that are kept, one after another."""

    is_kept: Bool[np.ndarray, " vad_frames"]

    @classmethod
    def around(cls, turn: Bool[np.ndarray, " vad_frames"]) -> Self:
        return cls(flagged(runs(turn) + np.array([[-MARGIN, MARGIN]]), len(turn)) | ~turn.any())

    def of(self, x: Float[np.ndarray, "*rows samples"]) -> Float[np.ndarray, "*rows kept"]:
        return np.concatenate([x[..., span] for span in self._spans(VAD_HOP)], -1)

    def put_back(self, kept: np.ndarray, length: int, hop: int = VAD_HOP) -> np.ndarray:
        """The inverse of `of`, with zeros between. A frame holds `hop` values of the last axis."""
        whole, done = np.zeros((*kept.shape[:-1], length), kept.dtype), 0
        for span in self._spans(hop):
            part = whole[..., span]
            part[:] = kept[..., done : (done := done + part.shape[-1])]
        return whole

    def _spans(self, hop: int) -> list[slice]:
        """One that reaches the last frame goes on to the end."""
        end = len(self.is_kept)
        return [slice(a * hop, None if b == end else b * hop) for a, b in runs(self.is_kept)]
