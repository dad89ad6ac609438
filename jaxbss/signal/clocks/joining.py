"""Several devices as one recording."""

from collections.abc import Callable, Sequence
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.limits import MAX_CHANNELS, MAX_SAMPLE_RATE
from jaxbss.notes import Note, errors_about
from jaxbss.signal.checks import require_finite
from jaxbss.signal.clocks.estimation import (
    WORTH_TELLING,
    Device,
    NoMatch,
    estimate_clock,
    span_notes,
)
from jaxbss.signal.clocks.spectra import MIN_RATE, Clock, duration
from jaxbss.signal.faults.liveliness import is_lively
from jaxbss.signal.readers import AudioReader, InMemory, Selected, as_float
from jaxbss.signal.resampling import TILE, Resampled
from jaxbss.threads import one_blas_thread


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
            told[1:1] = span_notes(duration(self), self.offsets[row], ends[row], names[row])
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
    device = cache(lambda row: Device.of(devices[row], names[row]))
    found, hubs = {0: (Clock(), list[Note]())}, [0]
    failures: dict[int, NoMatch] = {}
    for hub in hubs:
        for row in (row for row in range(len(devices)) if row not in found):
            try:
                clock, notes = estimate_clock(device(hub), device(row))
            except NoMatch as error:
                failures.setdefault(row, error)
                continue
            found[row] = clock.through(found[hub][0]) if hub else clock, notes
            hubs.append(row)
    if (unmatched := failures.keys() - found.keys()) and not or_together:
        raise failures[min(unmatched)]
    return found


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
    if x.ndim == 2 and len(x) > max(x.shape[1], MAX_CHANNELS):
        raise ValueError(
            f"{name}: expected (channels, samples), but got {x.shape}: transpose it, as x.T"
        )
    if x.dtype.kind == "u":
        x = as_float(x, np.dtype(np.float32))
    x = np.atleast_2d(x)
    with errors_about(name):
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
