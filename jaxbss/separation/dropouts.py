"""Silence in some channels or in all is cut out before a separation, and put back after it.

In a gap, no channel changes. Sound stops dead there, as it never does in a room. The frames at its
edges are faint and fit no filter, and every method gives faint frames the most weight.

In a dropout, some channels are silent and others are not, as when a device starts late. It fits no
filter of all the channels, and two seconds of one can undo a whole separation. So it is separated
afterwards, by what the rest of the recording has taught.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxbss.kernels.arrays import namespace, with_rows
from jaxbss.kernels.numerics import loading, matmul, pad_last, peak, tiny, with_sum
from jaxbss.separation.waveform import Images, Mics, Samples
from jaxbss.signal.frames import FRAME_SECONDS, exact_frame
from jaxbss.signal.transform import analyse, synthesise

SHORTEST_GAP, FEWEST_SAMPLES = 0.02, 64  # in seconds, and in samples
SHORTEST_DROPOUT = 0.1  # seconds: one of 0.3 costs about half a decibel
ENOUGH = 2.0  # seconds that all channels must have in common, for filters to be learned there
LASTING = 1.0  # seconds that a spare channel may miss: a whole utterance could lie in more

Lines = Sequence[list[int]]  # groups of channels that share no sound with one another
Sound = Bool[Any, " samples"]
IsLive = Bool[Any, "channels samples"]  # False in a dropout. In a gap, all channels count as live


def sound_in(x: Samples, sample_rate: float, seconds: float = SHORTEST_GAP) -> Sound | None:
    """False where no channel changes for so many seconds; or None, if that is known not to be.

    It does not look for zeros, since codecs do not all hold silence there.
    """
    xp, least = namespace(x), max(round(seconds * sample_rate), FEWEST_SAMPLES)
    still = (x[:, 1:] == x[:, :-1]).all(0)
    if (still.sum() if xp is np else len(still)) < least - 1:
        return None
    starts = _window_sums(still, least - 1) == least - 1
    sound = _window_sums(pad_last(starts, least - 1, least - 1), least) == 0
    return None if xp is np and sound.all() else sound


def _window_sums(flags: Bool[Any, " n"], length: int) -> Int[Any, " n-length+1"]:
    running = pad_last(flags.cumsum(dtype=np.int32), 1, 0)
    return running[length:] - running[:-length]


def live_samples(x: Samples, sample_rate: float) -> IsLive | None:
    """None if there are known to be no dropouts."""
    xp, rows = namespace(x), [sound_in(row[None], sample_rate, SHORTEST_DROPOUT) for row in x]
    if all(row is None for row in rows):
        return None
    sound = xp.stack([xp.ones(x.shape[1], bool) if row is None else row for row in rows])
    return within_lines(sound, [list(range(len(x)))])


def within_lines(is_live: IsLive, lines: Lines) -> IsLive | None:
    """A line that is silent as a whole, as behind a noise gate, has not dropped out."""
    for line in (np.array(line, np.int32) for line in lines):
        is_live = with_rows(is_live, line, is_live[line] | ~is_live[line].any(0, keepdims=True))
    return None if namespace(is_live) is np and is_live.all() else is_live


def lasting_channels(is_live: IsLive, n_sources: int, needed: int, sample_rate: float) -> list[int]:
    """The channels to learn from: without those that miss much, where others can stand in."""
    rows = list(range(len(is_live)))
    for row in np.argsort(is_live.sum(1), stable=True).tolist():
        others, own = [other for other in rows if other != row], is_live[row]
        is_spare = len(others) >= n_sources and (~own).sum() > LASTING * sample_rate
        hinders = not own.all() and is_live[rows].all(0).sum() < ENOUGH * sample_rate
        is_covered = len(others) > 1 and is_live[others].all(0)[own].all()
        rows = others if row != needed and is_covered and (is_spare or hinders) else rows
    return rows


class Cuts(NamedTuple):
    """What is cut out of a recording before it is separated."""

    x: Samples
    sample_rate: float
    kept: Sound | None  # None for every sample
    dropouts: IsLive | None = None  # those that are cut out

    @classmethod
    def of(cls, x: Samples, sample_rate: float, is_live: IsLive | None) -> "Cuts":
        """Traced dropouts stay in."""
        sound = sound_in(x, sample_rate)
        if is_live is not None and namespace(x) is np:
            intact = is_live.all(0) & (True if sound is None else sound)
            if intact.sum() >= ENOUGH * sample_rate:
                return cls(x, sample_rate, intact, is_live)
        return cls(x, sample_rate, sound)

    def closed(self) -> Samples:
        """The samples that are kept, and then zeros."""
        x, _, kept, _ = self
        if kept is None:
            return x
        if namespace(x) is np:
            return pad_last(x[:, kept], 0, int((~kept).sum()))
        return namespace(x).zeros_like(x).at[:, _places(kept)].add(x * kept[None])

    def reopened(self, images: Images, mics: Mics) -> Images:
        """At the recording's length. The sources share equally what it holds in a gap."""
        x, _, kept, dropouts = self
        if kept is None:
            return images[..., : x.shape[1]]
        shared = x[mics][None] / len(images)
        images = namespace(images, x).where(kept[None, None], images[..., _places(kept)], shared)
        return images if dropouts is None else self._filled(images, mics, dropouts)

    def _filled(self, images: Images, mics: Mics, is_live: IsLive) -> Images:
        """Each kind of dropout gets the filters of its live channels that best give `images`."""
        x, frame, level = self.x, exact_frame(FRAME_SECONDS, self.sample_rate), peak(self.x)
        intact, shape = is_live.all(0), images.shape
        X = analyse(x[:, intact] / level, *frame).swapaxes(0, 1)
        Y = analyse(images.reshape(-1, shape[2])[:, intact] / level, *frame).swapaxes(0, 1)
        auto, cross = (matmul(one, X.conj().swapaxes(1, 2)) for one in (X, Y))
        auto += (loading(x) * auto.real + tiny(x)) * np.eye(len(x), dtype=x.dtype)
        kinds = (1 << np.arange(len(x))) @ is_live
        for kind in np.unique(kinds[~intact]):
            during = np.flatnonzero(kinds == kind)
            live = is_live[:, during[0]]
            filters = matmul(cross[..., live], np.linalg.inv(auto[:, live][..., live]))
            Z = matmul(filters, analyse(x[live][:, during] / level, *frame).swapaxes(0, 1))
            found = synthesise(Z.swapaxes(0, 1), *frame, len(during)) * level
            found = found.reshape(*shape[:2], -1) * live[None, mics, None]
            images = with_rows(images, (..., during), with_sum(found, x[mics][:, during]))
        return images


def _places(kept: Sound) -> Int[Any, " samples"]:
    """Of each sample that is kept, once the cuts are closed."""
    return namespace(kept).maximum(kept.cumsum(dtype=np.int32) - 1, 0)
