"""The channel at which each source is given, for whole recordings and for blocks alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.arrays import argmax, namespace
from jaxbss.kernels.numerics import peak, tiny, total
from jaxbss.notes import Channels, Keyword, Message, Note
from jaxbss.separation.dropouts import IsLive, Lines
from jaxbss.separation.waveform import Images, Samples
from jaxbss.signal.faults.channels import DEAD_CHANNEL, channel_notes
from jaxbss.signal.faults.scan import FRAME_SECONDS, Scan, frame_powers, lines_of
from jaxbss.signal.readers import AudioReader, Selected

STICKY = 2.0  # less would let a source go back and forth between two that hear it alike
# A source's share of another channel over its share of the reference. It stays under 5 at
# an array or a head, and passes 7 where each talker wears a microphone.
HIDDEN = 6.0

Heard = Float[Any, "sources microphones"]


def clarity(power: Heard, as_odds: bool = False) -> Heard:
    """Each source's share of each microphone, whatever its gain. A silent one hears nobody.

    Odds set a source against the others alone, and so tell shares near 1 apart.
    """
    power = power / peak(power)
    whole = power.sum(0, keepdims=True)
    return power / ((whole - power if as_odds else whole) + tiny(power))


def best_microphones(
    power: Heard,
    present: Int[Any, " sources"] | None = None,
    stickiness: float = STICKY,
    as_odds: bool = False,
) -> Int[Any, " sources"]:
    """A source leaves its `present` microphone only for `stickiness` times its `clarity` there."""
    merits = clarity(power, as_odds)
    if present is not None:
        is_present = np.arange(power.shape[1], dtype=np.int32)[None] == present[:, None]
        merits = namespace(merits).where(is_present, stickiness * merits, merits)
    return argmax(merits, 1)


FEWEST_FRAMES = 16
SOURCE_SHARE = 0.2  # of a channel's energy: so much is taken for a source
LOUD = 0.1  # of a channel's mean power: a frame that holds more than the noise of a pause
STEADY = 1.5  # times its mean power: no frame of hiss or hum is louder
UNRELATED = 0.1  # a correlation: below it, even steady sounds may be in one channel alone

Powers = Float[Any, "channels frames"]
Flags = Bool[Any, " channels"]
Choice = Int[Any, " sources"]  # a channel for each


class Reference(NamedTuple):
    """Where the sources start, and the rule by which they may leave for another channel."""

    channel: Any  # None for every channel
    rule: str | None = None  # "auto", "best", or None if they stay
    lines: Lines = ()

    @property
    def ref_mic(self) -> Any:
        """What the method is asked for. A choice among the channels needs them all."""
        return None if self.rule else self.channel

    def chosen(
        self,
        power: Float[Any, "sources channels"],
        present: Choice,
        usable: Flags,
        wanted: Flags,
        stickiness: float = 1.0,
    ) -> Choice:
        """Each source's best `usable` channel, if that is enough better than its `present` one.

        Enough is `stickiness` times for "best", and `HIDDEN` times for "auto". With a source for
        each channel, "auto" also leaves no `wanted` channel without one.
        """
        if self.rule == "best":
            return best_microphones(power * usable[None], present, stickiness)
        mics = best_microphones(power * usable[None], present, HIDDEN)
        return mics if len(mics) < sum(map(len, self.lines)) else _seated(mics, power, wanted)

    def chosen_for(self, images: Images, x: Samples, is_first: Flags, sample_rate: float) -> Choice:
        """`chosen` for a whole recording, whose sources all start where `is_first`."""
        xp, first, level = namespace(images), argmax(is_first), peak(x)
        usable = is_first | _may_take_sources(x / level, len(images), sample_rate)
        isolated = _are_isolated(frame_powers(x / level, sample_rate), first)
        wanted = usable & (isolated | first_of_each(self.lines, len(x)))
        power, present = (images / level).var(-1), xp.full(len(images), first)
        return self.chosen(power, present, usable, wanted | (is_first & wanted.any()))

    def heard(
        self, images: Images, mics: Choice, is_live: IsLive | None
    ) -> Float[Any, "sources samples"]:
        """Each source at its microphone; and while that drops out, at another of the same line.

        What a source has on another line is none of its own sound. "auto" gives that to the sources
        who are there, and keeps it even if there are none.
        """
        xp, rows = namespace(images, mics), np.arange(len(mics), dtype=np.int32)

        def on(line: Int[np.ndarray, " channels"]) -> Float[Any, "sources samples"]:
            is_own = (mics[:, None] == line[None]).any(1)
            sources = images[rows, at := xp.where(is_own, mics, line[0])]
            if is_live is not None:
                first = xp.asarray(line)[argmax(is_live[line])]
                spare = xp.take_along_axis(images, first[None, None], 1)[:, 0]
                sources = xp.where(xp.asarray(is_live)[at], sources, spare)
            if len(self.lines) == 1:
                return sources
            own = is_own[:, None].astype(sources.dtype)
            astray = (sources * (1 - own)).sum(0, keepdims=True) / xp.maximum(own.sum(), 1)
            shared = xp.where(is_own.any(), own * (sources + astray), sources)
            return own * sources if self.rule == "best" else shared

        return total(on(np.array(line, np.int32)) for line in self.lines)

    def reported(self, mics: Choice) -> Any:
        """One number, if the sources are known to add up to that channel."""
        may_stay = self.rule == "auto" and len(self.lines) == 1 and namespace(mics) is np
        return self.channel if may_stay and (mics == self.channel).all() else mics


def reference_of(scan: Scan, ref_mic: Any) -> tuple[Reference, tuple[Note, ...]]:
    """With what to say of the channels.

    Sources at every microphone cost time and memory, so "auto" is fixed where it plainly can be.
    """
    if ref_mic in (None, "best"):
        return Reference(scan.working[0] if ref_mic else None, ref_mic), scan.reference(None)[1]
    if ref_mic != "auto":
        channel, notes = scan.reference(ref_mic)
        return Reference(channel), notes + hiding_notes(scan, int(channel))
    levels = _levels(scan.frame_powers[scan.working])
    # A device that started late or stopped early gives way to one that heard it all.
    row = int(((levels == 0) & (levels.max(0, keepdims=True) > LOUD)).sum(1).argmin())
    is_louder = levels > np.maximum(LOUD, HIDDEN * levels[[row]])
    may_hide = is_louder.any() or not _are_correlated(scan, scan.working)[row].all()
    channel = scan.working[row]
    notes = channel_notes(scan.report, channel if 0 in scan.report.dead else None)
    return Reference(channel, "auto" if may_hide else None), notes


def traced_reference(x: Samples, ref_mic: Any) -> Reference:
    """Traced code cannot scan or drop channels, but a live one can stand in for a dead one."""
    if ref_mic is None:
        return Reference(None)
    rule, channel = (ref_mic, 0) if isinstance(ref_mic, str) else (None, ref_mic)
    size = abs(x).max(1)
    live = size > DEAD_CHANNEL**0.5 * size.max()
    channel = namespace(x).where(live[channel] | ~live.any(), channel, argmax(live))
    return Reference(channel, rule, [list(range(len(x)))])


def lines_in(reader: AudioReader, scan: Scan, live: list[int]) -> Lines:
    """Among the `live` channels. Those that are out of step only seem to share no sound."""
    if scan.report.notes:
        return [list(range(len(live)))]
    # Coherence is measured in one stretch, and passes over steady tones.
    return lines_of(
        Selected(reader, live), _are_correlated(scan, live), scan.sharing.get(tuple(live))
    )


def first_of_each(lines: Lines, n_channels: int) -> Flags:
    """None of them, where all are one line."""
    return np.isin(np.arange(n_channels), [line[0] for line in lines]) & (len(lines) > 1)


def hiding_notes(scan: Scan, ref_mic: int) -> tuple[Note, ...]:
    """For a reference that was asked for, and so is obeyed."""
    # Channels that are out of step seem to hear different sources.
    if scan.report.notes:
        return ()
    is_isolated = _are_isolated(scan.frame_powers, ref_mic)
    others = tuple(other for other in scan.working if is_isolated[other])
    given = Message("channel ", Channels([ref_mic]), ", where the sources are given")
    cure = Message("use ", Keyword("ref_mic", "best"), " to keep every source")
    message = Message(
        given, ", barely hears what is loud in channel ", Channels(others), ": ", cure
    )
    return (Note("hidden-source", message, others),) if others else ()


def _are_correlated(scan: Scan, channels: list[int]) -> Bool[np.ndarray, "channels channels"]:
    covariance = scan.covariance.matrix[np.ix_(channels, channels)]
    return abs(covariance) >= UNRELATED * np.outer(*[np.sqrt(abs(covariance.diagonal()))] * 2)


def _may_take_sources(x: Samples, n_sources: int, sample_rate: float) -> Flags:
    """Where no output is left for a channel's own hiss, that passes for a source's sound."""
    size = min(max(round(FRAME_SECONDS * sample_rate), 2), x.shape[1])
    powers = x[:, : x.shape[1] // size * size].reshape(len(x), -1, size).var(-1)
    usual = powers.mean(1)
    is_lively = (powers.max(1) > STEADY * usual) | (n_sources >= len(x))
    return is_lively & (usual > DEAD_CHANNEL * usual.max())


def _are_isolated(powers: Powers, row: Any) -> Flags:
    """The channels that hold a source which `row` barely hears, by the frames that favour them."""
    xp, levels = namespace(powers), _levels(powers)
    order = xp.argsort(-levels / (levels[row][None] + tiny(levels)), 1)
    own, heard = xp.take_along_axis(levels, order, 1), levels[row][order]
    is_source = own.cumsum(1) - own < SOURCE_SHARE * own.sum(1, keepdims=True)
    is_missed = (own * is_source).sum(1) > HIDDEN * (heard * is_source).sum(1)
    return is_missed & (powers.shape[1] >= FEWEST_FRAMES)


def _seated(mics: Choice, power: Float[Any, "sources channels"], wanted: Flags) -> Choice:
    """Each `wanted` channel gets a source, so that a poor separation cannot lose its sound."""
    xp, merits = namespace(mics, power, wanted), clarity(power)
    rows, wanted = np.arange(len(mics), dtype=np.int32), xp.asarray(wanted)
    for channel in range(len(wanted)):
        is_spare = ((mics[:, None] == mics[None]).sum(1, dtype=np.int32) > 1) | ~wanted[mics]
        moves = is_spare & (rows == argmax(xp.where(is_spare, merits[:, channel], -1)))
        mics = xp.where(moves & wanted[channel] & (mics != channel).all(), channel, mics)
    return mics


def _levels(powers: Powers) -> Powers:
    """Over each channel's mean where it is recording, so that its gain does not count."""
    counts = (powers > 0).sum(1, keepdims=True, dtype=powers.dtype)
    return powers * counts / (powers.sum(1, keepdims=True) + np.finfo(powers.dtype).tiny)
