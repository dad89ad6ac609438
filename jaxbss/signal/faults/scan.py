"""The one pass over a recording that comes before any separation.

It finds the channels that share nothing with the others, or share it out of step.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbss.limits import MAX_OFFSET
from jaxbss.notes import Channels, Message, Note
from jaxbss.signal import spectra
from jaxbss.signal.checks import require_finite
from jaxbss.signal.clocks.matching import BETTER_GUESS, Clock, Match, compare, match, onsets
from jaxbss.signal.faults.channels import (
    STEP_16_BIT,
    ChannelReport,
    Covariance,
    RunningCovariance,
    channel_notes,
    differ_only_by_coding,
    inspect_covariance,
    is_lively,
)
from jaxbss.signal.readers import AudioReader, Selected, blocks_of
from jaxbss.signal.spectra import SHARED, busiest_stretch, can_be_examined, phases, sharing

READ = 2**18  # samples
MOST_BLOCKS = 1000  # whose frames' powers are kept
FRAME_SECONDS = 0.064
STEPS_PER_FRAME = 128
# Rounding adds a twelfth of a step squared, and a quarter with dither.
ROUNDING_POWER = 0.3 * STEP_16_BIT**2
UNSHARED, PLAINLY_SHARED = 4.5, 45.0  # on either side of `SHARED`
LATE, APART, SLOWEST_PROCESSING = 0.03, 0.08, 0.5  # seconds; sound travels 10 m in the first
FOCUSED = 80.0  # the `focus` of microphones in one place is far higher, of distant ones lower
HORIZON = MAX_OFFSET + 120  # seconds that are searched for a distant start
POWERS = (1e-50, 1e50)  # that single precision can examine

# What `spectra.sharing` gave, by the channels that it was measured on.
Sharing = dict[tuple[int, ...], Float[np.ndarray, "channels channels"]]


class Scan(NamedTuple):
    """It is handed on to all who need it, so that no recording is screened twice."""

    report: ChannelReport
    covariance: RunningCovariance
    block_length: int
    block_powers: Float[np.ndarray, "blocks channels"]
    frame_powers: Float[np.ndarray, "channels frames"]  # from all over the recording
    sharing: Sharing

    @property
    def working(self) -> list[int]:
        return [row for row in range(len(self.frame_powers)) if row not in self.report.dead]

    @property
    def live(self) -> list[int]:
        """The channels to separate from. Methods need two, even if only one works."""
        return self.working if len(self.working) > 1 else list(range(len(self.frame_powers)))

    @property
    def holds_one_signal(self) -> bool:
        """As `report.one_signal`, or if the channels differ only by their rounding to 16 bits."""
        if self.report.silent or self.report.one_signal:
            return self.report.one_signal
        working = self.covariance.matrix[self.working][:, self.working]
        *_, second, first = np.linalg.eigvalsh(working)
        return bool(self.covariance.is_16_bit and second < ROUNDING_POWER < first / 100)

    def reference(self, ref_mic: Any) -> tuple[Any, tuple[Note, ...]]:
        """`ref_mic`, or a working channel if it is dead; and what to say of the channels."""
        stand_in = self.working[0] if self.report.dead and ref_mic in self.report.dead else None
        return ref_mic if stand_in is None else stand_in, channel_notes(self.report, stand_in)


def scan_channels(
    reader: AudioReader,
    length: int | None = None,
    *,
    whole: Float[np.ndarray, "channels samples"] | None = None,
    lossy: bool = False,
    examine: bool = True,
) -> Scan:
    """Measure and screen the channels, or raise `ValueError` for a sample that is not finite.

    It reads blocks of `length`, unless it is given the `whole` recording, which may be more
    precise than a reader's. Without `examine`, the covariance alone decides.
    """
    length = length or (READ if whole is None else reader.n_samples)
    covariance, powers, frames = RunningCovariance(), [], []
    stride = reader.n_samples // (length * MOST_BLOCKS) + 1
    for index, block in enumerate(blocks_of(reader, length) if whole is None else [whole]):
        require_finite(block, start=covariance.count, sample_rate=reader.sample_rate)
        covariance.add(block)
        powers.append(block.var(1, np.float64))
        if index % stride == 0:
            frames.append(frame_powers(block, reader.sample_rate))
    matrix = covariance.matrix
    report, shared = (
        screen_channels(reader, matrix, lossy) if examine else (inspect_covariance(matrix), {})
    )
    return Scan(report, covariance, length, np.stack(powers), np.hstack(frames), shared)


def frame_powers(
    x: Float[np.ndarray, "channels samples"], sample_rate: float
) -> Float[np.ndarray, "channels frames"]:
    """Mostly below 1 kHz, where a head or a device's body casts no shadow."""
    step = max(round(FRAME_SECONDS * sample_rate / STEPS_PER_FRAME), 1)
    count = x.shape[1] // (step * STEPS_PER_FRAME)
    frames = x[:, : count * step * STEPS_PER_FRAME].reshape(len(x), count, STEPS_PER_FRAME, step)
    return frames.mean(-1, np.float64 if isinstance(x, np.ndarray) else None).var(-1)


def screen_channels(
    reader: AudioReader, covariance: Covariance, lossy: bool = False
) -> tuple[ChannelReport, Sharing]:
    """`inspect_covariance`, and what the channels' sound adds to it.

    A channel is noisy if it shares nothing with the working ones at any delay, and holds neither
    speech nor music. Only then is more than a bounded part of the recording read.
    """
    report, shared = inspect_covariance(covariance), Sharing()
    in_range = POWERS[0] < covariance.max() < POWERS[1]
    if report.one_signal or not in_range:
        return report, shared
    live = [channel for channel in range(reader.n_channels) if channel not in report.dead]
    if can_be_examined(reader):
        noisy, matches, shared[tuple(live)] = _examine(Selected(reader, live))
        report = inspect_covariance(covariance, [live[row] for row in noisy])
        notes = _timing_notes({live[row]: found for row, found in matches.items()}, report, live)
        report, live = report._replace(notes=notes), [c for c in live if c not in report.dead]
    one_signal = report.one_signal or differ_only_by_coding(
        Selected(reader, live), covariance[np.ix_(live, live)], lossy=lossy
    )
    return report._replace(one_signal=one_signal), shared


def lines_of(reader: AudioReader, are_related: Any = False, shared: Any = None) -> list[list[int]]:
    """Groups of channels that share no sound with one another, as the lines of a call do.

    `are_related` marks the pairs that are known to share some. `shared` is a scan's `sharing`.
    """
    if reader.n_channels < 2 or not can_be_examined(reader):
        return [list(range(reader.n_channels))]
    shared = sharing(phases(reader, busiest_stretch(reader))) if shared is None else shared
    return _groups((shared > UNSHARED) | are_related)


def _examine(reader: AudioReader) -> tuple[list[int], dict[int, Match | None], np.ndarray]:
    """The noisy channels, the clocks of those that share sound with a hub, and the `sharing`.

    The hub comes first, and its own clock is None.
    """
    times = busiest_stretch(reader)
    X = phases(reader, times)
    shared = sharing(X)
    groups = _groups(shared > SHARED)
    channels = [Selected(reader, [row]) for row in range(reader.n_channels)]
    lively = [g for g in groups if len(groups) == 1 or any(is_lively(channels[row]) for row in g)]
    main = max(lively or groups, key=len)
    if not lively and len(main) == 1:
        return [], {}, shared
    hub = max(main, key=lambda row: shared[row, main].sum() - shared[row, row])
    onsets_of = cache(lambda row: onsets(channels[row], HORIZON))

    def search(row: int) -> Match | None:
        bounds = spectra.EXAMINED_SEGMENTS, spectra.TOP
        return match(channels[hub], channels[row], onsets_of(hub), onsets_of(row), *bounds)

    noisy: list[int] = []
    matches: dict[int, Match | None] = {hub: None}
    for row in set(main) - {hub}:
        near = compare(X[hub], X[row], times, Clock())
        # Past half a frame, a delay shows as a weak similarity at a shorter one.
        far = search(row) if abs(near.lag) > LATE or near.sharing < PLAINLY_SHARED else None
        if far and far.coherence > BETTER_GUESS * near.coherence:
            matches[row] = far
        elif near.sharing > SHARED:
            matches[row] = near
    for group in (group for group in groups if group is not main):
        alone = shared[np.ix_(group, main)].max() < UNSHARED
        if found := search(group[0]):
            matches |= dict.fromkeys(group, found)
        elif alone and group not in lively and (lively or len(group) == 1):
            noisy += group
    return sorted(noisy), matches, shared


def _groups(linked: Bool[np.ndarray, "channels channels"]) -> list[list[int]]:
    linked = linked | np.eye(len(linked), dtype=bool)
    reached = np.linalg.matrix_power(linked, len(linked))
    return [np.flatnonzero(row).tolist() for i, row in enumerate(reached) if row.argmax() == i]


def _timing_notes(
    matches: dict[int, Match | None], report: ChannelReport, live: Sequence[int]
) -> tuple[Note, ...]:
    if len(matches) < 2:
        return ()
    hub = next(iter(matches))
    # At a distant microphone, the strongest sound may be a reflection.
    lags = {
        channel: m.lag if m and (abs(m.lag) > APART or m.focus > FOCUSED) else 0.0
        for channel, m in sorted(matches.items())
    }
    cure = (
        "which spoils the separation. "
        "If they are from separate devices, use --stack --sync, or jaxbss.synchronize"
    )
    if sros := {c: m.clock.sro for c, m in sorted(matches.items()) if m and m.has_harmful_sro}:
        worst = max(sros, key=lambda channel: abs(sros[channel]))
        pair = Message(Channels([min(hub, worst)]), " and ", Channels([max(hub, worst)]))
        ppm = 1e6 * abs(sros[worst])
        message = Message("channels ", pair, f" drift apart by {ppm:.0f} ppm, {cure}")
        return (Note("clocks", message, tuple(sorted([hub, *sros]))),)
    usual = sorted(lags.values())[(len(lags) - 1) // 2]
    off = {c: lag - usual for c, lag in lags.items() if abs(lag - usual) > LATE}
    if off and 2 * len(off) < len(lags) and all(0 < t < SLOWEST_PROCESSING for t in off.values()):
        message = Message(
            "channel ",
            Channels(list(off)),
            f" is {1e3 * max(off.values()):.0f} ms later than the others (counting from 0). "
            "If it is processed, as an array's beam is, leave it out with --channels ",
            Channels([c for c in live if c not in off and c not in report.dead], as_flag=True),
            ". If it is from a separate device, use --stack --sync",
        )
        return (Note("late-channel", message, tuple(off)),)
    early, late = min(lags, key=lags.__getitem__), max(lags, key=lags.__getitem__)
    if (gap := lags[late] - lags[early]) > APART / 2:
        pair = Message(Channels([late]), " has the sound of channel ", Channels([early]))
        message = Message("channel ", pair, f" {gap:.3f} s later, {cure}")
        return (Note("clocks", message, tuple(sorted((early, late)))),)
    return ()
