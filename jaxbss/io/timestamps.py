"""Where a track's packets belong in time, from stamps that may be rounded, late or reset.

A packet's offset is its stamp less the sound that came before it. A loss raises the offset for
good. An offset that returns is jitter, and one that creeps is the difference of two clocks.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.notes import Note

# All in seconds.
SHORTEST_GAP = 0.01  # half the usual packet of a call; shorter packets lower it
LONGEST_GAP = 600  # a larger jump is a new clock, unless the file holds as much sound
RESET = 1.0  # a larger fall is a new clock too, since no buffer explains it
HORIZON = 30.0  # for an offset to return in: clocks 200 ppm apart creep less than a gap in it
NEARBY = 1.0  # enough stamps to average their rounding out
START_PRECISION = 0.002  # containers state when a track starts in 1/1000 or 1/600 s

Offsets = Float[np.ndarray, " packets"]


class PacketTimes(NamedTuple):
    """When a track starts and where it has gaps, in samples at its `rate`."""

    rate: int
    start: float  # the time of the first sample, on the file's clock
    places: Int[np.ndarray, " gaps"]  # how many decoded samples come before each gap
    lengths: Int[np.ndarray, " gaps"]
    packet: int  # what the sizes of the packets are multiples of
    first: int  # the size of the first one, which codecs trim
    n_jumps: int = 0  # too long for gaps, and closed up

    def snapped(self, distance: float, precision: float) -> int:
        """A whole number of packets, if the stamps allow it: that keeps tracks in step."""
        whole = self.packet * round(distance / self.packet)
        return whole if abs(whole - distance) <= precision else round(distance)

    def seconds_after(self, other: "PacketTimes") -> float:
        """How much later it starts than the track that starts first."""
        if self.rate != other.rate:
            return self.start / self.rate - other.start / other.rate
        trimmed = self.first - other.first
        late = self.snapped(self.start - other.start + trimmed, START_PRECISION * self.rate)
        return max(late - trimmed, 0) / self.rate

    def notes(self) -> Iterator[Note]:
        if count := len(self.places):
            message = (
                f"{self.lengths.sum() / self.rate:.2f} s are missing amid its audio, in {count:,} "
                f"gap{'s' * (count > 1)} from {self.places[0] / self.rate:.2f} s on"
            )
            yield Note("gap", f"{message}. They are filled in, so the rest keeps its time.")
        if self.n_jumps:
            message = (
                f"its timestamps jump by over {LONGEST_GAP // 60} minutes. That was taken for a "
                "new clock and closed up, so later times are not the file's own."
            )
            yield Note("clock-jump", message)


def timing_of(
    stamps: Offsets, durations: Offsets, tick: float, rate: int, heard: float = 0
) -> PacketTimes:
    """From each packet's stamp, or NaN, and duration. These and the stamps' unit are seconds.

    `heard` is the duration of the file's longest track, which may go on while this one is muted.
    """
    sizes, none = np.rint(durations * rate).astype(int), np.zeros(0, int)
    inner = sizes[1:-1] if len(sizes) > 2 else sizes
    timing = PacketTimes(rate, 0.0, none, none, max(int(np.gcd.reduce(inner)), 1), int(sizes[0]))
    stamped = np.isfinite(stamps)
    if not stamped.any():
        return timing
    before = (np.cumsum(durations) - durations)[stamped] * rate
    offsets = stamps[stamped] * rate - before
    rounding = 1.5 * tick * rate  # of a difference between two stamps, with room to spare
    least = max(min(inner.min() / 2, SHORTEST_GAP * rate), rounding)
    per_second = len(offsets) / durations.sum()
    nearby, horizon = (min(int(s * per_second) + 1, len(offsets)) for s in (NEARBY, HORIZON))
    if np.ptp(offsets) <= least:
        return timing._replace(start=float(offsets[:nearby].mean()))

    noise = 3 * np.median(abs(np.diff(offsets)))
    offsets, floor = _floor(offsets, least + noise, nearby, horizon, rate)
    steps = np.flatnonzero(np.diff(floor) > least) + 1
    on_time = np.where(abs(offsets - floor) <= least + noise, offsets, floor)
    parts = np.split(on_time, steps)
    firsts, lasts = (
        np.array([part[end].mean() for part in parts])
        for end in (slice(nearby), slice(-nearby, None))
    )
    # Stamps that jitter tell how many packets are missing, and no more.
    precision = np.inf if (offsets - floor).max() > least else max(rounding, noise)
    heights = np.minimum(firsts[1:] - lasts[:-1], 2.0**50)  # a wild stamp must fit an integer
    lengths = np.array([timing.snapped(max(gap, 0), precision) for gap in heights], int)
    is_step = (lengths > least) & _lasting(steps, offsets - floor, lengths, least)
    # Fragmented MP4 delays its sound by stretching the first packet, which only primes the codec.
    is_delay = (steps == 1) & (lengths % timing.packet > 0)
    is_gap = is_step & ~is_delay & (lengths < max(LONGEST_GAP, heard) * rate)
    return timing._replace(
        start=float(firsts[int(is_delay.any())]),
        places=np.rint(before[steps[is_gap]]).astype(int),
        lengths=lengths[is_gap],
        n_jumps=int((is_step & ~is_delay & ~is_gap).sum()),
    )


def _floor(
    offsets: Offsets, margin: float, nearby: int, horizon: int, rate: int
) -> tuple[Offsets, Offsets]:
    """The offsets on one clock, and the lowest to which each returns."""
    from scipy import ndimage  # late, since few files come this far

    def past(size: int) -> dict[str, Any]:
        return {"size": size, "origin": (size - 1) // 2, "mode": "nearest"}

    # A few early stamps must not make all those before them look late.
    starts_late = offsets[0] > np.median(offsets[:nearby]) + margin
    opening = {"mode": "constant", "cval": offsets[:nearby].min()} if starts_late else {}
    is_early = offsets < ndimage.median_filter(offsets, **past(nearby) | opening) - margin
    kept = np.flatnonzero(~is_early)
    trusted = offsets[kept]
    lowest = ndimage.minimum_filter1d(trusted, **past(horizon))
    resets, falls = kept[:-1][trusted[1:] < lowest[:-1] - RESET * rate], np.zeros_like(offsets)
    falls[resets + 1] = offsets[resets] - offsets[resets + 1]
    offsets = offsets + np.cumsum(falls)
    ahead = ndimage.minimum_filter1d(offsets[kept][::-1], **past(horizon))[::-1]
    following = np.searchsorted(kept, np.arange(len(offsets))).clip(max=len(kept) - 1)
    return offsets, ahead[following]


def _lasting(
    steps: Int[np.ndarray, " steps"],
    lateness: Offsets,
    heights: Int[np.ndarray, " steps"],
    least: float,
) -> Bool[np.ndarray, " steps"]:
    """At the very end, jitter has had no time to return.

    A step there counts as jitter if the track has shown as much for as long, unless it is of the
    size of the track's other gaps.
    """
    spells = np.diff(np.flatnonzero(np.diff(lateness > least, prepend=False, append=False)))[::2]
    is_sure = (len(lateness) - steps > spells.max(initial=0)) | (heights > lateness.max() + least)
    usual = np.median(heights[is_sure]) if is_sure.any() else np.inf
    return is_sure | (abs(heights - usual) < least)
