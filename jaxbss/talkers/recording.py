"""A recording as the stages take it: its working microphones, at their rate and the network's."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.programs import is_traced
from jaxbss.notes import Note
from jaxbss.separation.reference import hiding_notes
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.faults.channels import channel_notes
from jaxbss.signal.faults.scan import Scan, scan_channels
from jaxbss.signal.readers import AudioReader, InMemory, Selected
from jaxbss.signal.resampling import Resampled
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.options import TalkerOptions


class Recording(NamedTuple):
    reader: AudioReader
    power: Float[np.ndarray, " channels"]
    channels: list[int]  # their numbers in the input

    @property
    def working(self) -> AudioReader:
        """At the network's rate."""
        ratio = self.reader.sample_rate / SAMPLE_RATE
        length = int(np.ceil(self.reader.n_samples / ratio))
        return Resampled(self.reader, ratio, 0, length, SAMPLE_RATE)

    @property
    def seconds(self) -> float:
        return self.reader.n_samples / self.reader.sample_rate


class Screened(NamedTuple):
    recording: Recording
    ref_mic: Any  # among the recording's channels
    notes: tuple[Note, ...]


def screened(reader: AudioReader, options: TalkerOptions, scan: Scan | None = None) -> Screened:
    """Without the faulty channels; and with one alone, if the others only repeat it."""
    options.check(reader.n_channels, reader.n_samples, reader.sample_rate)
    scan = scan or scan_channels(reader)
    power, live, ref_mic = np.diag(scan.covariance.matrix), scan.working, options.ref_mic
    stand_in = live[0] if ref_mic in scan.report.dead else None
    ref_mic = ref_mic if stand_in is None else stand_in
    notes = channel_notes(scan.report._replace(one_signal=False), stand_in)
    if scan.holds_one_signal:
        live = [max(live, key=power.__getitem__) if ref_mic == "best" else ref_mic]
        cause = "there is one microphone" if len(power) == 1 else "the channels hold one signal"
        message = (
            f"{cause}, so people are told apart by voice alone. Each track holds its talker's "
            "turns; where two talk at once, they are not separated"
        )
        notes += (Note("one-signal", message),)
    elif ref_mic != "best":
        notes += hiding_notes(scan, ref_mic)
    recording = Recording(Selected(reader, live), power[live], live)
    return Screened(recording, ref_mic if ref_mic == "best" else live.index(ref_mic), notes)


def as_recording(x: Any, sample_rate: float, options: TalkerOptions) -> Recording:
    """All channels of an array. What `screened` gave passes as it is."""
    if isinstance(x, Recording):
        return x
    reader = reader_of(x, sample_rate)
    options.check(reader.n_channels, reader.n_samples, sample_rate)
    power = np.diag(scan_channels(reader, examine=False).covariance.matrix)
    return Recording(reader, power, list(range(reader.n_channels)))


def reader_of(x: Any, sample_rate: float) -> InMemory:
    """Of (channels, samples), or of one channel's (samples,)."""
    if is_traced(x):
        raise ValueError(
            "talkers cannot be counted under jit, vmap or grad, since the count decides the "
            "shapes: use jaxbss.separate, or the stages in jaxbss.talkers"
        )
    x = np.asarray(x)
    x = x.reshape(1, -1) if x.ndim == 1 or x.shape[1:] == (1,) else x
    require_waveform(x)
    return InMemory(x, sample_rate)
