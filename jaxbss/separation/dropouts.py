"""Stretches in which some channels are silent and others are not, as when a device starts late.

They fit no filter of all the channels, and two seconds of one can undo a whole separation. So they
are cut out as gaps are, and then separated by what the rest of the recording has taught.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.arrays import namespace, with_rows
from jaxbss.kernels.numerics import loading, matmul, peak, tiny, with_sum
from jaxbss.separation.gaps import Gaps, sound_in
from jaxbss.signal.frames import FRAME_SECONDS, exact_frame
from jaxbss.signal.transform import analyse, synthesise

SHORTEST = 0.1  # seconds: one of 0.3 costs about half a decibel
ENOUGH = 2.0  # seconds that all channels must have in common, for filters to be learned there
LASTING = 1.0  # seconds that a spare channel may miss: a whole utterance could lie in more

Lines = list[list[int]]  # groups of channels that share no sound with one another
Images = Float[Any, "sources microphones samples"]


class Dropouts(NamedTuple):
    is_live: Bool[Any, "channels samples"]  # all are, where none is

    @classmethod
    def of(cls, x: Float[Any, "channels samples"], sample_rate: float) -> "Dropouts | None":
        """None if there are known to be none."""
        xp, rows = namespace(x), [sound_in(row[None], SHORTEST, sample_rate) for row in x]
        if all(row is None for row in rows):
            return None
        sound = xp.stack([xp.ones(x.shape[1], bool) if row is None else row for row in rows])
        is_live = sound | ~sound.any(0, keepdims=True)
        return None if xp is np and is_live.all() else cls(is_live)

    def within(self, lines: Lines) -> "Dropouts | None":
        """A line that is silent as a whole, as behind a noise gate, has not dropped out."""
        is_live = self.is_live.copy()
        for line in lines:
            is_live[line] |= ~is_live[line].any(0)
        return None if is_live.all() else Dropouts(is_live)

    def lasting(self, n_sources: int, needed: int, sample_rate: float) -> list[int]:
        """The channels to learn from: without those that miss much, where others can stand in."""
        rows = list(range(len(self.is_live)))
        for row in np.argsort(self.is_live.sum(1), stable=True).tolist():
            others, is_live = [other for other in rows if other != row], self.is_live[row]
            is_spare = len(others) >= n_sources and (~is_live).sum() > LASTING * sample_rate
            hinders = not is_live.all() and self.is_live[rows].all(0).sum() < ENOUGH * sample_rate
            is_covered = len(others) > 1 and self.is_live[others].all(0)[is_live].all()
            rows = others if row != needed and is_covered and (is_spare or hinders) else rows
        return rows

    def separated(
        self,
        images: Images,
        x: Float[np.ndarray, "channels samples"],
        mics: Int[np.ndarray, " microphones"],
        sample_rate: float,
    ) -> Images:
        """Each kind of dropout gets the filters of its live channels that best give `images`."""
        frame, level = exact_frame(FRAME_SECONDS, sample_rate), peak(x)
        intact, shape = self.is_live.all(0), images.shape
        X = analyse(x[:, intact] / level, *frame).swapaxes(0, 1)
        Y = analyse(images.reshape(-1, shape[2])[:, intact] / level, *frame).swapaxes(0, 1)
        auto, cross = (matmul(one, X.conj().swapaxes(1, 2)) for one in (X, Y))
        auto += (loading(x) * auto.real + tiny(x)) * np.eye(len(x), dtype=x.dtype)
        kinds = (1 << np.arange(len(x))) @ self.is_live
        for kind in np.unique(kinds[~intact]):
            during = np.flatnonzero(kinds == kind)
            live = self.is_live[:, during[0]]
            filters = matmul(cross[..., live], np.linalg.inv(auto[:, live][..., live]))
            Z = matmul(filters, analyse(x[live][:, during] / level, *frame).swapaxes(0, 1))
            found = synthesise(Z.swapaxes(0, 1), *frame, len(during)) * level
            found = found.reshape(*shape[:2], -1) * live[None, mics, None]
            images = with_rows(images, (..., during), with_sum(found, x[mics][:, during]))
        return images


class Cuts(NamedTuple):
    """What is cut out of a recording before it is separated."""

    x: Float[Any, "channels samples"]
    sample_rate: float
    gaps: Gaps | None
    dropouts: Dropouts | None
    has_dropouts: bool = False  # among the gaps

    @classmethod
    def of(
        cls, x: Float[Any, "channels samples"], sample_rate: float, dropouts: Dropouts | None
    ) -> "Cuts":
        """Traced dropouts stay in."""
        gaps = Gaps.of(x, sample_rate)
        if dropouts and namespace(x) is np:
            intact = dropouts.is_live.all(0) & (gaps.sound if gaps else True)
            if intact.sum() >= ENOUGH * sample_rate:
                return cls(x, sample_rate, Gaps.around(intact), dropouts, True)
        return cls(x, sample_rate, gaps, dropouts)

    def undone(self, images: Images, mics: Int[Any, " microphones"]) -> Images:
        """The images at the recording's length."""
        if not self.gaps:
            return images[..., : self.x.shape[1]]
        images = self.gaps.reopened(images, self.x[mics])
        if self.dropouts and self.has_dropouts:
            return self.dropouts.separated(images, self.x, mics, self.sample_rate)
        return images
