"""A device's clock estimate, and what is said of it."""

from typing import NamedTuple

from jaxbss.limits import MAX_OFFSET, MAX_SRO
from jaxbss.notes import Note, errors_about
from jaxbss.signal.clocks.matching import MIN_SEGMENTS, SURE, Match, match
from jaxbss.signal.clocks.onsets import Onsets, onsets
from jaxbss.signal.clocks.spectra import SEGMENT, Clock, duration
from jaxbss.signal.readers import AudioReader

# Seconds that sound may take from one microphone of a recorder to another.
ACROSS_A_TABLE, ACROSS_A_HALL = 0.01, 0.03
SLIGHT_SRO = 0.5e-6  # talkers who shift in their seats can mimic this much
LEAST_EXTENT, FULL_EXTENT = 0.5, 0.85
MIN_SECONDS = round(MIN_SEGMENTS * SEGMENT + 0.5, 1)
WORTH_TELLING = 0.05  # seconds left out or filled in


class NoMatch(ValueError):
    """A device's sound cannot tell its clock."""


class PartialMatch(ValueError):
    """No one clock explains a device's sound."""


class Device(NamedTuple):
    reader: AudioReader
    name: str
    onsets: Onsets

    @classmethod
    def of(cls, reader: AudioReader, name: str) -> "Device":
        if duration(reader) < MIN_SECONDS:
            raise NoMatch(f"{name} is too short: synchronising needs {MIN_SECONDS} s or more")
        with errors_about(name):
            found = onsets(reader)
        if not found.any():
            raise NoMatch(f"{name} is silent, so it cannot be synchronised: leave it out")
        return cls(reader, name, found)


def estimate_clock(first: Device, other: Device) -> tuple[Clock, list[Note]]:
    """Raise `ValueError` if the two did not record one event."""
    found = match(first.reader, other.reader, first.onsets, other.onsets)
    pair = f"{other.name} and {first.name}"
    refusal = f"{pair} do not seem to be recordings of one event: they"
    if found is None:
        raise NoMatch(
            f"{refusal} share no sound. They must overlap by some seconds, start within "
            f"{MAX_OFFSET / 60:g} minutes, and have clocks within {1e6 * MAX_SRO:g} ppm "
            "of the rates given."
        )
    partly = (
        f"match for only {found.extent:.0%} of the time. "
        "If one was paused or edited, cut the recordings there and give each part alone."
    )
    if found.extent < LEAST_EXTENT:
        raise PartialMatch(f"{refusal} {partly}")
    clock = _simplest(found, abs(duration(other.reader) - duration(first.reader)) < 1e-3)
    notes = [_described(clock, first, other)]
    return clock, notes + [Note("partial-match", f"{pair} {partly}")] * (found.extent < FULL_EXTENT)


def _simplest(found: Match, same_length: bool) -> Clock:
    """Without what one clock would explain. Tracks of equal length are likely to have one."""
    needed = 1.1 if same_length else 1.02
    needed = needed if abs(found.clock.sro) > SLIGHT_SRO else SURE
    if found.evidence > needed and not (same_length and found.movement):
        return found.clock
    reach = ACROSS_A_HALL if same_length else ACROSS_A_TABLE
    return Clock(found.lag if abs(found.lag) > reach else 0.0)


def _described(clock: Clock, first: Device, other: Device) -> Note:
    start, old_rate, rate = clock.start, other.reader.sample_rate, first.reader.sample_rate
    when = f"{abs(start):.3f} s {'after' if start > 0 else 'before'}" if start else "with"
    pace = f"{1e6 * abs(clock.sro):.1f} ppm {'fast' if clock.sro > 0 else 'slow'}"
    message = f"{other.name} started {when} {first.name}, and its clock "
    message += f"runs {pace}" if clock.sro else "shows no drift"
    if old_rate != rate:
        message += f"; it was resampled from {old_rate:g} to {rate:g} Hz"
    return Note("synchronized", message)


def span_notes(seconds: float, start: float, end: float, name: str) -> list[Note]:
    """What a result of so many seconds leaves out of a device, or fills in."""
    left_out = max(0, -start) + max(0, end - seconds)
    missing, notes = max(0, start) + max(0, seconds - end), []
    if left_out > 2 * WORTH_TELLING:
        message = f"{left_out:.2f} s at the ends of {name} hold only steady noise, and are left out"
        notes.append(Note("outside-span", message))
    if missing > WORTH_TELLING:
        message = f"{name} was not recording for {missing:.2f} s of the span, and is silent there"
        notes.append(Note("not-recording", message))
    return notes
