"""The first stage: a recording's working microphones, at their own rate and at the network's."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.kernels.arrays import with_rows
from jaxbss.kernels.numerics import averaged, pad_last, peak, tiny
from jaxbss.kernels.programs import is_traced
from jaxbss.notes import Note
from jaxbss.separation.reference import hiding_notes
from jaxbss.separation.waveform import on_host
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.dereverberation import wpe
from jaxbss.signal.faults.channels import channel_notes
from jaxbss.signal.faults.scan import Scan, scan_channels
from jaxbss.signal.readers import AudioReader, InMemory, Selected
from jaxbss.signal.resampling import Resampled
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.talkers.network.bands import N_FFT, SAMPLE_RATE
from jaxbss.talkers.options import TalkerOptions
from jaxbss.talkers.presence import VAD_HOP, Samples, count_vad_frames, frame_at, some_channels
from jaxbss.threads import one_blas_thread

DELAY = 3  # frames of WPE: the first 50 ms of the room's response stay
MOST_TAPS, MOST_ENTRIES = 15, 40  # for each channel, and for all together
FRAMES_PER_ENTRY = 8  # with fewer, the speech itself is predicted and lost
STEP = 128  # frames are padded to a multiple of this, so that lengths share programs
GAIN_STEP = 128  # samples at the network's rate, between two gains of the upper band

Waveform = Float[ArrayLike, "channels samples"]


class Microphones(NamedTuple):
    """The channels that the later stages use."""

    reader: AudioReader
    power: Float[np.ndarray, " channels"]
    channels: list[int]  # their numbers in the input
    ref_mic: Any  # "best", or its place among them

    @property
    def working(self) -> AudioReader:
        """At the network's rate."""
        ratio = self.reader.sample_rate / SAMPLE_RATE
        length = int(np.ceil(self.reader.n_samples / ratio))
        return Resampled(self.reader, ratio, 0, length, SAMPLE_RATE)

    @property
    def n_frames(self) -> int:
        return count_vad_frames(self.working.n_samples)

    @property
    def seconds(self) -> float:
        return self.reader.n_samples / self.reader.sample_rate

    def read_frames(self, start: int, stop: int) -> Samples:
        """The samples of these VAD frames, at the network's rate."""
        return self.working.read(start * VAD_HOP, stop * VAD_HOP)


@one_blas_thread()
def screen(x: Waveform, sample_rate: float = SAMPLE_RATE) -> tuple[list[int], tuple[Note, ...]]:
    """The channels that are working microphones, and a `Note` for each fault.

    Of channels that hold one signal, as when mono is saved as stereo, it gives only one.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> live, notes = jaxbss.talkers.screen(np.stack([x[0], 0 * x[0], x[1]]))
        >>> live
        [0, 2]
    """
    recording, notes = screened(reader_of(x, sample_rate), TalkerOptions())
    return recording.channels, notes


def screened(
    reader: AudioReader, options: TalkerOptions, scan: Scan | None = None
) -> tuple[Microphones, tuple[Note, ...]]:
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
    place = ref_mic if ref_mic == "best" else live.index(ref_mic)
    return Microphones(Selected(reader, live), power[live], live, place), notes


def unscreened(x: Any, sample_rate: float, options: TalkerOptions) -> Microphones:
    """All channels of an array."""
    reader = reader_of(x, sample_rate)
    options.check(reader.n_channels, reader.n_samples, sample_rate)
    power = np.diag(scan_channels(reader, examine=False).covariance.matrix)
    return Microphones(reader, power, list(range(reader.n_channels)), options.ref_mic)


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


def as_floats(x: Any) -> Any:
    """NumPy's, unless it is traced."""
    x = on_host(x)
    return (x if hasattr(x, "astype") else np.asarray(x)).astype(np.float32)


def dereverberated(x: Samples, wanted: Any = 0, sample_rate: float = SAMPLE_RATE) -> Samples:
    """The `wanted` channels, and those that the filters use, lose their late reverberation."""
    used, level = some_channels(len(x), wanted), peak(x)
    X = analyse(x[used] / level, *(frame := frame_at(N_FFT, sample_rate)))
    n_frames = X.shape[-1]
    n_taps = min(min(MOST_ENTRIES, n_frames // FRAMES_PER_ENTRY) // len(used), MOST_TAPS)
    X = on_host(wpe(pad_last(X, 0, -n_frames % STEP), n_taps, DELAY))[..., :n_frames]
    return with_rows(x, used, synthesise(X, *frame, x.shape[1]) * level)


class Dereverberated:
    """A reader at the network's rate, of which each stretch that is read is treated on its own."""

    def __init__(self, reader: AudioReader) -> None:
        self._reader, self.sample_rate = reader, reader.sample_rate
        self.n_channels, self.n_samples = reader.n_channels, reader.n_samples

    def read(self, start: int, stop: int) -> Samples:
        return dereverberated(self._reader.read(start, stop))


def at_full_rate(
    signal: np.ndarray, lower: np.ndarray, whole: np.ndarray, rate: float, offset: float = 0
) -> np.ndarray:
    """The talker also gets the band that the network lacks, by their share of the highs below it.

    `lower` is the microphone at the network's rate, and `whole` starts `offset` samples into it.
    """
    ratio, both = SAMPLE_RATE / rate, np.stack([signal, lower])
    if ratio == 1:
        return signal[int(offset) :][: len(whole)]
    raised = Resampled(InMemory(both, SAMPLE_RATE), ratio, offset, len(whole))
    talker, below = raised.read(0, len(whole))
    highs = np.diff(both / peak(lower), 3)
    starts = np.arange(0, highs.shape[1], GAIN_STEP)
    own, everything = averaged(np.add.reduceat(highs * highs[1:], starts, 1), 3)
    share = (own / (everything + tiny(everything))).clip(0, 1)
    gain = np.interp(offset + ratio * np.arange(len(whole)), starts + GAIN_STEP / 2, share)
    return talker + gain.astype(np.float32) * (whole - below)
