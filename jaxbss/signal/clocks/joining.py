"""Several devices as one recording, and what is said of their clocks."""

from collections.abc import Callable, Sequence
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.limits import MAX_CHANNELS, MAX_OFFSET, MAX_SAMPLE_RATE, MAX_SRO
from jaxbss.notes import Note, errors_about
from jaxbss.signal.checks import require_finite, require_rows_first
from jaxbss.signal.clocks.matching import MIN_SEGMENTS, SURE, Clock, Match, Onsets, match, onsets
from jaxbss.signal.faults.channels import is_lively
from jaxbss.signal.readers import AudioReader, InMemory, Selected, as_float, duration
from jaxbss.signal.resampling import TILE, Resampled
from jaxbss.signal.spectra import MIN_RATE, SEGMENT
from jaxbss.threads import one_blas_thread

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


class Synchronized(NamedTuple):
    """The result of `synchronize`.

    Attributes:
        signals: every device's channels in turn, (channels, samples), on the first device's
            clock and at its rate. They have its span, and more where another device holds sound
            before or after that. They are zero where a device was not recording.
        offsets: the second of `signals` at which each device started.
        drifts: the sampling-rate offsets (SRO): the parts per million by which each device's
            clock ran faster than the first's.
        notes: what was found for each later device, and when any was not recording.

    Example:
        >>> left, right = jaxbss.demo_recording().mixture
        >>> jaxbss.synchronize([left, right[8000:]], 16_000).notes[0].kind
        'synchronized'
    """

    signals: Float[np.ndarray, "channels samples"]
    offsets: Float[np.ndarray, " devices"]
    drifts: Float[np.ndarray, " devices"]
    notes: tuple[Note, ...]


@one_blas_thread()
def synchronize(devices: Sequence[Any], sample_rate: float | Sequence[float]) -> Synchronized:
    """Put recordings of one event, made on separate devices, on the first one's clock.

    Args:
        devices: each device's recording, (samples,) or (channels, samples). They may have
            started ten minutes apart, with clocks 200 ppm off, and at any gain.
        sample_rate: in hertz: one for all, or one for each device.

    Raises:
        ValueError: if a device shares no sound with the others; for a wrong shape, rate or a NaN.

    Example:
        >>> left, right = jaxbss.demo_recording().mixture
        >>> joined = jaxbss.synchronize([left, right[8000:]], 16_000)
        >>> joined.offsets.round(2).tolist()
        [0.0, 0.5]
    """
    if len(devices) > MAX_CHANNELS:
        raise ValueError(
            f"expected a list of at most {MAX_CHANNELS} recordings, but got {len(devices)}: "
            "give one array for each device, as [a, b]"
        )
    rates: Any = [sample_rate] * len(devices) if np.ndim(sample_rate) == 0 else sample_rate
    if len(rates) != len(devices):
        raise ValueError(
            f"got {len(rates)} sample rates for {len(devices)} devices: give one, or one for each"
        )
    arrays = [_samples(x, f"device {index}") for index, x in enumerate(devices)]
    readers = [InMemory(x, rate) for x, rate in zip(arrays, rates, strict=True)]
    # Where no sound is lost by it, the result lines up with the first array.
    joined = Joined(readers, is_wanted=holds_sound)
    signals = np.empty((joined.n_channels, joined.n_samples), np.result_type(np.float32, *arrays))
    for start in range(0, joined.n_samples, 16 * TILE):
        signals[:, start : start + 16 * TILE] = joined.read(start, start + 16 * TILE)
    if signals.dtype != np.float32:
        # Readers give single precision, but what needs no resampling must not be rounded.
        rows = np.split(signals, np.cumsum([len(x) for x in arrays])[:-1])
        for row, x, part in zip(rows, arrays, joined.parts, strict=True):
            if part.ratio == 1 and part.offset <= 0:
                place = row[:, -int(part.offset) :][:, : x.shape[1]]
                place[:] = x[:, : place.shape[1]]
    return Synchronized(signals, joined.offsets, joined.drifts, joined.notes)


class Joined:
    """`synchronize` for readers, in bounded memory. It is an `AudioReader` itself.

    Making one reads each device forwards a few times. `names` are for notes and refusals.
    With `or_together`, a device whose sound cannot tell its clock is taken to start with the
    first. `unmatched` lists those. What a device holds outside the first one's span is covered
    if it `is_wanted`.
    """

    def __init__(
        self,
        devices: Sequence[AudioReader],
        names: Sequence[str] | None = None,
        or_together: bool = False,
        is_wanted: Callable[[AudioReader], bool] = lambda outside: True,
    ) -> None:
        names = names or [f"device {index}" for index in range(len(devices))]
        _require_devices(devices, names)
        found = _clocks(devices, names, or_together)
        self.unmatched = [name for row, name in enumerate(names) if row not in found]
        clocks = [found[row][0] if row in found else Clock() for row in range(len(devices))]
        self.sample_rate = rate = devices[0].sample_rate
        self.n_channels = sum(device.n_channels for device in devices)
        starts = np.array([clock.start for clock in clocks])
        ends = starts + [duration(d) / (1 + c.sro) for d, c in zip(devices, clocks, strict=True)]

        def covered(device: AudioReader, start: float, end: float) -> tuple[int, int]:
            """The samples before the first device's start, and after its end."""
            before, after = -start, end - ends[0]
            parts = (0, before), (duration(device) - after, after)
            early, late = (
                round(seconds * rate)
                if seconds > WORTH_TELLING and is_wanted(_stretch(device, at, seconds))
                else 0
                for at, seconds in parts
            )
            return early, late

        self.lead, trail = np.max(list(map(covered, devices, starts, ends)), 0).tolist()
        self.n_samples = self.lead + devices[0].n_samples + trail
        self.offsets, ends = starts + self.lead / rate, ends + self.lead / rate
        self.drifts = np.array([1e6 * clock.sro for clock in clocks])
        self.parts = list(map(self._on_first_clock, devices, clocks))
        notes, channel = [], 0
        for row, device in enumerate(devices):
            told = list(found[row][1]) if row in found else []
            told[1:1] = _span_notes(duration(self), self.offsets[row], ends[row], names[row])
            rows = tuple(range(channel, channel := channel + device.n_channels))
            notes += [note._replace(channels=rows) for note in told]
        self.notes = tuple(sorted(notes, key=lambda note: note.channels[0] == 0))

    def _on_first_clock(self, device: AudioReader, clock: Clock) -> Resampled:
        ratio = device.sample_rate / self.sample_rate * (1 + clock.sro)
        offset = clock.lag * device.sample_rate - self.lead * ratio
        offset = round(offset) if ratio == 1 else offset
        return Resampled(device, ratio, offset, self.n_samples, self.sample_rate)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        return np.vstack([part.read(start, stop) for part in self.parts])


def _clocks(
    devices: Sequence[AudioReader], names: Sequence[str], or_together: bool
) -> dict[int, tuple[Clock, list[Note]]]:
    """A device that did not overlap with the first is matched through one that did."""
    onsets_of = cache(lambda row: _checked_onsets(devices[row], names[row]))
    found, hubs = {0: (Clock(), list[Note]())}, [0]
    failures: dict[int, NoMatch] = {}
    for hub in hubs:
        for row in (row for row in range(len(devices)) if row not in found):
            first, other = devices[hub], devices[row]
            try:
                best = match(first, other, onsets_of(hub), onsets_of(row))
                clock, notes = _accepted(best, first, other, names[hub], names[row])
            except NoMatch as error:
                failures.setdefault(row, error)
                continue
            found[row] = clock.through(found[hub][0]) if hub else clock, notes
            hubs.append(row)
    if (unmatched := failures.keys() - found.keys()) and not or_together:
        raise failures[min(unmatched)]
    return found


def _checked_onsets(device: AudioReader, name: str) -> Onsets:
    if duration(device) < MIN_SECONDS:
        raise NoMatch(f"{name} is too short: synchronising needs {MIN_SECONDS} s or more")
    with errors_about(name):
        found = onsets(device)
    if not found.any():
        raise NoMatch(f"{name} is silent, so it cannot be synchronised: leave it out")
    return found


def _accepted(
    found: Match | None, first: AudioReader, other: AudioReader, first_name: str, name: str
) -> tuple[Clock, list[Note]]:
    """The clock of `other` and its notes, or a `ValueError` if the two did not record one event."""
    pair = f"{name} and {first_name}"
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
    clock = _simplest(found, abs(duration(other) - duration(first)) < 1e-3)
    message = f"{name} {_described(clock, first_name)}"
    if other.sample_rate != first.sample_rate:
        message += f"; it was resampled from {other.sample_rate:g} to {first.sample_rate:g} Hz"
    doubts = [Note("partial-match", f"{pair} {partly}")] if found.extent < FULL_EXTENT else []
    return clock, [Note("synchronized", message), *doubts]


def _simplest(found: Match, same_length: bool) -> Clock:
    """Without what one clock would explain. Tracks of equal length are likely to have one."""
    needed = 1.1 if same_length else 1.02
    needed = needed if abs(found.clock.sro) > SLIGHT_SRO else SURE
    if found.evidence > needed and not (same_length and found.movement):
        return found.clock
    reach = ACROSS_A_HALL if same_length else ACROSS_A_TABLE
    return Clock(found.lag if abs(found.lag) > reach else 0.0)


def _described(clock: Clock, first_name: str) -> str:
    start = clock.start
    when = f"{abs(start):.3f} s {'after' if start > 0 else 'before'}" if start else "with"
    pace = f"runs {1e6 * abs(clock.sro):.1f} ppm {'fast' if clock.sro > 0 else 'slow'}"
    return f"started {when} {first_name}, and its clock {pace if clock.sro else 'shows no drift'}"


def _span_notes(seconds: float, start: float, end: float, name: str) -> list[Note]:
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


def _stretch(device: AudioReader, start: float, seconds: float) -> AudioReader:
    rate = device.sample_rate
    return Resampled(device, 1, round(start * rate), round(seconds * rate), rate)


def holds_sound(device: AudioReader) -> bool:
    return any(is_lively(Selected(device, [row])) for row in range(device.n_channels))


def _samples(x: Any, name: str) -> Float[np.ndarray, "channels samples"]:
    x = np.asarray(x)
    if x.dtype.kind not in "fiu" or x.ndim not in (1, 2):
        raise ValueError(
            f"{name}: expected real (samples,) or (channels, samples), but got {x.dtype} {x.shape}"
        )
    x = np.atleast_2d(as_float(x, np.dtype(np.float32)) if x.dtype.kind == "u" else x)
    with errors_about(name):
        require_rows_first(x.shape)
        require_finite(x)
    return x


def _require_devices(devices: Sequence[AudioReader], names: Sequence[str]) -> None:
    if not devices:
        raise ValueError("there is nothing to synchronise: give one recording for each device")
    if (n_channels := sum(device.n_channels for device in devices)) > MAX_CHANNELS:
        raise ValueError(f"the devices have {n_channels} channels, and the limit is {MAX_CHANNELS}")
    for device, name in zip(devices, names, strict=True):
        rate: Any = device.sample_rate
        if not (isinstance(rate, Real) and MIN_RATE <= float(rate) <= MAX_SAMPLE_RATE):
            raise ValueError(
                f"{name}: the sample rate must be {MIN_RATE} to {MAX_SAMPLE_RATE} Hz, not {rate!r}"
            )
        if not device.n_channels:
            raise ValueError(f"{name} has no channels: leave it out")
