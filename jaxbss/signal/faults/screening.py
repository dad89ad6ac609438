"""Channels that share nothing with the others, or share it out of step."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxbss.limits import MAX_OFFSET
from jaxbss.notes import Channels, Message, Note
from jaxbss.signal.clocks.coherence import SHARED, sharing
from jaxbss.signal.clocks.matching import BETTER_GUESS, Match, compare, match
from jaxbss.signal.clocks.onsets import onsets
from jaxbss.signal.clocks.spectra import TOP, Clock, phases
from jaxbss.signal.faults.channels import ChannelReport, inspect_covariance
from jaxbss.signal.faults.coding import differ_only_by_coding
from jaxbss.signal.faults.liveliness import is_lively
from jaxbss.signal.faults.stretch import MAX_SEGMENTS, busiest_stretch, can_be_examined
from jaxbss.signal.readers import AudioReader, Selected

UNSHARED, PLAINLY_SHARED = 4.5, 45.0  # on either side of `SHARED`
LATE, APART, SLOWEST_PROCESSING = 0.03, 0.08, 0.5  # seconds; sound travels 10 m in the first
FOCUSED = 80.0  # the `focus` of microphones in one place is far higher, of distant ones lower
HORIZON = MAX_OFFSET + 120  # seconds that are searched for a distant start
POWERS = (1e-50, 1e50)  # that single precision can examine


def screen_channels(
    reader: AudioReader, covariance: Float[np.ndarray, "channels channels"], lossy: bool = False
) -> ChannelReport:
    """`inspect_covariance`, and what the channels' sound adds to it.

    A channel is noisy if it shares nothing with the working ones at any delay, and holds neither
    speech nor music. Only then is more than a bounded part of the recording read.
    """
    report = inspect_covariance(covariance)
    in_range = POWERS[0] < covariance.max() < POWERS[1]
    if report.one_signal or not in_range:
        return report
    live = [channel for channel in range(reader.n_channels) if channel not in report.dead]
    if can_be_examined(reader):
        noisy, matches = _examine(Selected(reader, live))
        report = inspect_covariance(covariance, [live[row] for row in noisy])
        notes = _timing_notes({live[row]: found for row, found in matches.items()}, report, live)
        report, live = report._replace(notes=notes), [c for c in live if c not in report.dead]
    one_signal = report.one_signal or differ_only_by_coding(
        Selected(reader, live), covariance[np.ix_(live, live)], lossy=lossy
    )
    return report._replace(one_signal=one_signal)


def lines_of(reader: AudioReader, are_related: Any = False) -> list[list[int]]:
    """Groups of channels that share no sound with one another, as the lines of a call do.

    `are_related` marks the pairs that are known to share some.
    """
    if reader.n_channels < 2 or not can_be_examined(reader):
        return [list(range(reader.n_channels))]
    return _groups((sharing(phases(reader, busiest_stretch(reader))) > UNSHARED) | are_related)


def _examine(reader: AudioReader) -> tuple[list[int], dict[int, Match | None]]:
    """The noisy channels; and the clocks of those that share sound with one, whose own is None."""
    times = busiest_stretch(reader)
    X = phases(reader, times)
    shared = sharing(X)
    groups = _groups(shared > SHARED)
    channels = [Selected(reader, [row]) for row in range(reader.n_channels)]
    lively = [g for g in groups if len(groups) == 1 or any(is_lively(channels[row]) for row in g)]
    main = max(lively or groups, key=len)
    if not lively and len(main) == 1:
        return [], {}
    hub = max(main, key=lambda row: shared[row, main].sum() - shared[row, row])
    onsets_of = cache(lambda row: onsets(channels[row], HORIZON))

    def search(row: int) -> Match | None:
        return match(
            channels[hub], channels[row], onsets_of(hub), onsets_of(row), MAX_SEGMENTS, TOP
        )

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
    return sorted(noisy), matches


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
