"""The channel at which each source is given."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.kernels.arrays import argmax, namespace
from jaxbss.kernels.numerics import peak, tiny, total
from jaxbss.notes import Channels, Keyword, Message, Note
from jaxbss.separation.dropouts import Dropouts, Lines
from jaxbss.signal.faults.channels import DEAD_CHANNEL, channel_notes
from jaxbss.signal.faults.scan import FRAME_SECONDS, Scan
from jaxbss.signal.faults.screening import lines_of
from jaxbss.signal.microphones import HIDDEN, clarity
from jaxbss.signal.readers import AudioReader, Selected

FEWEST_FRAMES = 16
SOURCE_SHARE = 0.2  # of a channel's energy: so much is taken for a source
LOUD = 0.1  # of a channel's mean power: a frame that holds more than the noise of a pause
STEADY = 1.5  # times its mean power: no frame of hiss or hum is louder
UNRELATED = 0.1  # a correlation: below it, even steady sounds may be in one channel alone

Powers = Float[Any, "channels frames"]


class Reference(NamedTuple):
    """A source leaves `channel` for one of which it has `stickiness` times the share."""

    channel: Any  # None for every channel
    stickiness: float = np.inf

    @classmethod
    def of(cls, ref_mic: Any, first: Any) -> "Reference":
        """`first` is the number that was given or else 0, unless that channel is dead."""
        if isinstance(ref_mic, str):
            return cls(first, HIDDEN if ref_mic == "auto" else 1.0)
        return cls(None if ref_mic is None else first)

    @property
    def is_free(self) -> bool:
        return self.stickiness < np.inf

    @property
    def is_best(self) -> bool:
        return self.stickiness == 1

    @property
    def ref_mic(self) -> Any:
        """What the method is asked for. A choice among the channels needs them all."""
        return None if self.is_free else self.channel

    def heard(
        self,
        images: Float[Any, "sources channels samples"],
        mics: Int[Any, " sources"],
        lines: Lines,
        dropouts: Dropouts | None,
    ) -> Float[Any, "sources samples"]:
        """Each source at its microphone; and while that drops out, at another of the same line.

        What a source has on another line is none of its own sound. "auto" gives that to the sources
        who are there, and keeps it even if there are none.
        """
        xp, rows = namespace(images, mics), np.arange(len(mics), dtype=np.int32)

        def on(line: Int[np.ndarray, " channels"]) -> Float[Any, "sources samples"]:
            is_own = (mics[:, None] == line[None]).any(1)
            sources = images[rows, at := xp.where(is_own, mics, line[0])]
            if dropouts is not None:
                first = xp.asarray(line)[argmax(dropouts.is_live[line])]
                spare = xp.take_along_axis(images, first[None, None], 1)[:, 0]
                sources = xp.where(xp.asarray(dropouts.is_live)[at], sources, spare)
            if len(lines) == 1:
                return sources
            own = is_own[:, None].astype(sources.dtype)
            astray = (sources * (1 - own)).sum(0, keepdims=True) / xp.maximum(own.sum(), 1)
            shared = xp.where(is_own.any(), own * (sources + astray), sources)
            return own * sources if self.is_best else shared

        return total(on(np.array(line, np.int32)) for line in lines)

    def reported(self, mics: Int[Any, " sources"], lines: Lines) -> Any:
        """One number, if the sources are known to add up to that channel."""
        may_stay = not self.is_best and len(lines) == 1 and namespace(mics) is np
        return self.channel if may_stay and (mics == self.channel).all() else mics


def reference_of(scan: Scan, ref_mic: Any) -> tuple[Reference, tuple[Note, ...]]:
    """With what to say of the channels.

    Sources at every microphone cost time and memory, so "auto" is fixed where it plainly can be.
    """
    if ref_mic is None or ref_mic == "best":
        return Reference.of(ref_mic, scan.working[0]), scan.reference(None)[1]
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
    return Reference(channel, HIDDEN if may_hide else np.inf), notes


def lines_in(reader: AudioReader, scan: Scan, live: list[int]) -> Lines:
    """Among the `live` channels. Those that are out of step only seem to share no sound."""
    if scan.report.notes:
        return [list(range(len(live)))]
    # Coherence is measured in one stretch, and passes over steady tones.
    return lines_of(Selected(reader, live), _are_correlated(scan, live))


def _are_correlated(scan: Scan, channels: list[int]) -> Bool[np.ndarray, "channels channels"]:
    covariance = scan.covariance.matrix[np.ix_(channels, channels)]
    return abs(covariance) >= UNRELATED * np.outer(*[np.sqrt(abs(covariance.diagonal()))] * 2)


def may_take_sources(
    x: Float[Any, "channels samples"], n_sources: int, sample_rate: float
) -> Bool[Any, " channels"]:
    """Where no output is left for a channel's own hiss, that passes for a source's sound."""
    size = min(max(round(FRAME_SECONDS * sample_rate), 2), x.shape[1])
    powers = (x / peak(x))[:, : x.shape[1] // size * size].reshape(len(x), -1, size).var(-1)
    usual = powers.mean(1)
    is_lively = (powers.max(1) > STEADY * usual) | (n_sources >= len(x))
    return is_lively & (usual > DEAD_CHANNEL * usual.max())


def are_isolated(powers: Powers, row: Any) -> Bool[Any, " channels"]:
    """The channels that hold a source which `row` barely hears, by the frames that favour them."""
    xp, levels = namespace(powers), _levels(powers)
    order = xp.argsort(-levels / (levels[row][None] + tiny(levels)), 1)
    own, heard = xp.take_along_axis(levels, order, 1), levels[row][order]
    is_source = own.cumsum(1) - own < SOURCE_SHARE * own.sum(1, keepdims=True)
    is_missed = (own * is_source).sum(1) > HIDDEN * (heard * is_source).sum(1)
    return is_missed & (powers.shape[1] >= FEWEST_FRAMES)


def seated(
    mics: Int[Any, " sources"],
    power: Float[Any, "sources channels"],
    wanted: Bool[Any, " channels"],
) -> Int[Any, " sources"]:
    """Each `wanted` channel gets a source, so that a poor separation cannot lose its sound."""
    xp, merits = namespace(mics, power, wanted), clarity(power)
    rows, wanted = np.arange(len(mics), dtype=np.int32), xp.asarray(wanted)
    for channel in range(len(wanted)):
        is_spare = ((mics[:, None] == mics[None]).sum(1, dtype=np.int32) > 1) | ~wanted[mics]
        moves = is_spare & (rows == argmax(xp.where(is_spare, merits[:, channel], -1)))
        mics = xp.where(moves & wanted[channel] & (mics != channel).all(), channel, mics)
    return mics


def first_of_each(lines: Lines, n_channels: int) -> Bool[np.ndarray, " channels"]:
    """None of them, where all are one line."""
    return np.isin(np.arange(n_channels), [line[0] for line in lines]) & (len(lines) > 1)


def hiding_notes(scan: Scan, ref_mic: int) -> tuple[Note, ...]:
    """For a reference that was asked for, and so is obeyed."""
    # Channels that are out of step seem to hear different sources.
    if scan.report.notes:
        return ()
    is_isolated = are_isolated(scan.frame_powers, ref_mic)
    others = tuple(other for other in scan.working if is_isolated[other])
    given = Message("channel ", Channels([ref_mic]), ", where the sources are given")
    cure = Message("use ", Keyword("ref_mic", "best"), " to keep every source")
    message = Message(
        given, ", barely hears what is loud in channel ", Channels(others), ": ", cure
    )
    return (Note("hidden-source", message, others),) if others else ()


def _levels(powers: Powers) -> Powers:
    """Over each channel's mean where it is recording, so that its gain does not count."""
    counts = (powers > 0).sum(1, keepdims=True, dtype=powers.dtype)
    return powers * counts / (powers.sum(1, keepdims=True) + np.finfo(powers.dtype).tiny)
