"""Which channels of a recording are working microphones: not dead, not copies, not mere noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxbss.notes import Channels, Message, Note
from jaxbss.signal.readers import AudioReader, InMemory, blocks_of, duration
from jaxbss.signal.spectra import FRAME, TINY, busiest_stretch, can_be_examined, read_spectra
from jaxbss.signal.windows import runs

DEAD_CHANNEL = 1e-9  # of the loudest channel's power
SECOND_SIGNAL = 1e-8  # of the first's power: below it, the channels hold one signal
BLOCK = 2**16  # samples converted to float64 at a time
STEP_16_BIT = 2.0**-15

# One signal that a lossy codec made into several.
# Powers of what is not the main signal, as shares of it.
NEGLIGIBLE, FAINT, MOST, MOST_IN_A_SECOND = 1e-6, 4e-3, 0.02, 0.04
# Times the mean by chance. A codec's noise seldom passes 1, and microphones a few centimetres apart
# may stay under 2 in a short clip, so a file that need not have been coded gets the lower bar.
STEADY_PHASE, STEADY_PHASE_IF_LOSSY = 1.0, 2.0
# Of the rest, a gain in each band explains up to 0.57 if it is a codec's noise, and two thirds or
# more if it comes of panned sources or of a delay.
EXPLAINED = 0.6
# In each band, the rest's level and the signal's have a correlation of 0.5 to 0.95 if it is a
# codec's noise, and of 0.4 at most if it is hiss or a faint second source.
FOLLOWS = 0.45
BINS_PER_BAND = 8

# Speech, music and other sounds against hiss, buzz and static.
SHORT_FRAME = 0.08  # seconds: long enough to part the harmonics of the mains
BAND_EDGES = np.rint(np.linspace(7**0.5, 300**0.5, 20) ** 2).astype(int)  # in bins of 12.5 Hz
HIGH_EDGES, TOP = (320, 400, 500), 8000  # in bins, and in hertz: beeps and fricatives lie there
FRAMES_PER_READ = 100
FRAMES_PER_SOUND = 12
RANGE = 1e-4  # of a frame's strongest band: below it lies leakage
LIVELY = 2.0  # squared decibels
FRAMES_PER_EVENT = 3  # 0.16 s: the shortest vowel that makes a word
# Factors on a band's power, which steady noise and white static do not keep up for so long.
ABOVE_USUAL, ABOVE_OTHER_BANDS = 10.0, 5.0
WORD, BRIEF = 20, 50  # frames: 0.8 and 2 s
FEW = 3  # bursts, such as claps. Static has more

Bands = Float[np.ndarray, "frames bands"]
Covariance = Float[np.ndarray, "channels channels"]


class ChannelReport(NamedTuple):
    silent: bool
    dead: tuple[int, ...]
    one_signal: bool  # the channels are multiples of one another
    noisy: tuple[int, ...] = ()  # those of `dead` that hold hiss, buzz or static
    notes: tuple[Note, ...] = ()  # of channels that are out of step


class RunningCovariance:
    """The channels' covariance in float64, from one stretch of samples after another."""

    def __init__(self) -> None:
        self.count, self.is_16_bit = 0, True  # the latter until a sample shows otherwise
        self._origin = self._total = self._products = np.zeros(())

    def add(self, x: Float[np.ndarray, "channels samples"]) -> "RunningCovariance":
        if not self.count:
            # Measured from the first sample, a constant channel has a variance of exactly zero.
            self._origin = x[:, :1].astype(np.float64)
        for start in range(0, x.shape[1], BLOCK):
            shifted = x[:, start : start + BLOCK] - self._origin
            self._total = self._total + shifted.sum(1)
            self._products = self._products + shifted @ shifted.T
            if self.is_16_bit:
                steps = shifted / STEP_16_BIT
                self.is_16_bit = np.array_equal(steps, steps.round())
        self.count += x.shape[1]
        return self

    @property
    def matrix(self) -> Covariance:
        mean = self._total / self.count
        return self._products / self.count - np.outer(mean, mean)


def inspect_covariance(covariance: Covariance, noisy: Sequence[int] = ()) -> ChannelReport:
    """The report for channels of this covariance, means removed. The `noisy` count as dead."""
    power = np.diag(covariance)
    if not power.max() > 0:
        return ChannelReport(silent=True, dead=(), one_signal=False)
    live = power > DEAD_CHANNEL * power.max()
    live[list(noisy)] = False
    one_signal = live.sum() < 2 or _second_share(covariance[live][:, live]) < SECOND_SIGNAL
    dead = tuple(np.flatnonzero(~live).tolist())
    return ChannelReport(False, dead, bool(one_signal), tuple(noisy))


def _second_share(covariance: Covariance) -> float:
    """The power of the second strongest signal over the first's, with all gains made equal."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    *_, second, first = np.linalg.eigvalsh(covariance / np.outer(scale, scale))
    return float(second / first)


def channel_notes(report: ChannelReport, reference: int | None = None) -> tuple[Note, ...]:
    """What to say of a report. `reference` is the channel that stands in for a dead one."""
    notes = list(report.notes)
    if report.silent:
        notes.append(Note("silent", "the recording is silent, so its sources are too"))
    if report.dead:
        parts = ["channel ", Channels(report.dead), " is dead (counting from 0)"]
        if report.noisy:
            fault = " holds only hiss, buzz or static that no other one hears"
            parts += [": channel ", Channels(report.noisy), fault]
        if reference is not None:
            parts += [", so channel ", Channels([reference]), " is the reference"]
        notes.append(Note("dead-channel", Message(*parts), report.dead))
    if report.one_signal:
        message = (
            "the channels hold one signal, as when mono is saved as stereo: "
            "separation needs two microphones or more"
        )
        notes.append(Note("one-signal", message))
    return tuple(notes)


def differ_only_by_coding(reader: AudioReader, covariance: Covariance, *, lossy: bool) -> bool:
    """Whether the channels are multiples of one signal, but for a codec's noise.

    That noise is always well below the signal, and unrelated to it. Microphones side by side may
    differ by as little, but in a steady phase; and panned sources by a part of themselves.

    A file that is not known to be `lossy` may have been decoded from one. There the noise must
    also rise and fall with the signal, since otherwise it could be a source that can be had.
    """
    powers, axes = np.linalg.eigh(covariance)
    share, axes = powers[-2] / powers[-1], axes[:, -2:].T.astype(np.float32)
    if not lossy:  # a channel that is merely faint may hold all that the other lacks
        share = max(share, _second_share(covariance) / 4)
    if share > MOST or _ever_apart(reader, axes, powers[-1]):
        return False
    if share < NEGLIGIBLE or not can_be_examined(reader):
        return bool(share < NEGLIGIBLE)
    X = np.hstack([read_spectra(reader, times, FRAME) for times in busiest_stretch(reader)])
    X /= abs(X).max() + TINY
    rest, main = np.tensordot(axes, X, 1).reshape(2, X.shape[1], -1, BINS_PER_BAND)
    cross, noise, signal = rest * main.conj(), (abs(rest) ** 2).sum(-1), (abs(main) ** 2).sum(-1)
    # These spectra end at 4 kHz. Above that, AAC makes up each channel's hiss from noise.
    if noise.sum() < NEGLIGIBLE * signal.sum() and share < FAINT:
        return True
    turns = (cross.imag / (abs(cross) + TINY)).sum(-1)
    heard = signal.sum(0) > NEGLIGIBLE * signal.sum()
    steadiness = turns.sum(0) ** 2 / ((turns**2).sum(0) + TINY)
    bar = STEADY_PHASE_IF_LOSSY if lossy else STEADY_PHASE
    if not heard.any() or np.median(steadiness[heard]) > bar:
        return False
    by_gain, by_delay = (
        (part.sum(-1) ** 2 / (signal + TINY)).sum() > EXPLAINED * noise.sum()
        for part in (cross.real, cross.imag)
    )
    if lossy:
        return bool(share < FAINT or not by_gain)
    return not (by_gain or by_delay) and _follows(noise, signal)


def _follows(noise: Bands, signal: Bands) -> bool:
    """Digital silence, in which all levels agree, proves nothing."""
    has_sound = signal.sum(1) > NEGLIGIBLE * signal.sum(1).mean()
    levels = np.log(np.stack([noise, signal])[:, has_sound] + NEGLIGIBLE**2 * signal.max())
    a, b = levels - levels.mean(1, keepdims=True)
    return bool((a * b).sum() > FOLLOWS * np.linalg.norm(a) * np.linalg.norm(b))


def _ever_apart(
    reader: AudioReader, axes: Float[np.ndarray, "2 channels"], mean_power: float
) -> bool:
    seconds = blocks_of(reader, int(reader.sample_rate))
    powers = ((axes @ x).var(1, dtype=np.float64) for x in seconds)
    return any(rest > MOST_IN_A_SECOND * (main + 0.01 * mean_power) for rest, main in powers)


def is_lively(channel: AudioReader) -> bool:
    """Whether a channel ever holds a sound whose spectrum changes shape, or one that stands out."""
    n_frames = int(2 * duration(channel) / SHORT_FRAME) - 1
    step = FRAMES_PER_READ - 2 * FRAMES_PER_SOUND
    edges, seen = np.append(BAND_EDGES, HIGH_EDGES), []
    for start in range(0, n_frames, step):
        times = np.arange(start, min(start + FRAMES_PER_READ, n_frames)) * SHORT_FRAME / 2
        size = np.float64(abs(read_spectra(channel, times, SHORT_FRAME, TOP)[0]))
        power = np.add.reduceat(size**2, edges, -1)
        if _change(power[:, : len(BAND_EDGES)] / (power.max() + TINY**2)) > LIVELY:
            return True
        seen.append(power[:step] / np.diff(edges, append=TOP * SHORT_FRAME))
    return n_frames >= FRAMES_PER_EVENT and _has_event(np.concatenate(seen))


def _has_event(density: Bands) -> bool:
    """A sound comes and goes. Noise that only swells keeps its colour, and static is white."""
    density = density + RANGE * density.max(1, keepdims=True)
    usual = np.quantile(density, 0.25, 0)
    has_risen = sliding_window_view(density > ABOVE_USUAL * usual, FRAMES_PER_EVENT, 0).min(-1)
    spans = runs(has_risen.max(1), FRAMES_PER_EVENT)

    def is_a_sound(start: int, stop: int) -> bool:
        if stop - start > WORD and (start == 0 or stop == len(has_risen)):
            return False
        level = density[start : stop + FRAMES_PER_EVENT - 1].mean(0)
        if stop - start > BRIEF:
            return _is_coloured(level / (usual + TINY**2))
        return len(spans) <= FEW or _is_coloured(level - usual)

    return any(is_a_sound(*span) for span in spans.tolist())


def _is_coloured(spectrum: Float[np.ndarray, " bands"]) -> bool:
    return bool(spectrum.max() > ABOVE_OTHER_BANDS * np.median(spectrum))


def _change(power: Bands) -> float:
    """The largest departure from the usual spectrum that outlasts a frame, as noise does not."""
    power = power[power.max(1) > 1e-12]
    if len(power) < FRAMES_PER_SOUND + 2:
        return 0.0
    levels = _beyond_loudness(10 * np.log10(power + RANGE * power.max(1, keepdims=True)))
    lasting = (levels[2:] * levels[:-2]).mean(1)
    windows = sliding_window_view(lasting, FRAMES_PER_SOUND)
    return float(np.median(windows, axis=1).max())


def _beyond_loudness(levels: Bands) -> Bands:
    """What the frame's loudness does not explain, as it does for one noise that comes and goes."""
    loudness = levels.mean(1) - levels.mean()
    basis = np.stack([np.ones_like(loudness), loudness], axis=1)
    return levels - basis @ np.linalg.lstsq(basis, levels)[0]


COPIED_SECONDS = 3  # of sound: enough to tell a codec's noise from a second microphone
DEAD_SECONDS = 30  # one side of a call may well be silent for less


class ChannelDiagnostics:
    """It looks at the start of a stream, and says each thing once."""

    def __init__(self, sample_rate: int, lossy: bool) -> None:
        self._rate, self._lossy = sample_rate, lossy
        self._sound: list[Float[np.ndarray, "channels samples"]] | None = []
        self._covariance, self._n_sounding = RunningCovariance(), 0

    def notes_after(
        self, block: Float[np.ndarray, "channels samples"], is_last: bool
    ) -> list[Note]:
        notes, limit = list[Note](), DEAD_SECONDS * self._rate
        block = np.nan_to_num(block, posinf=0, neginf=0)
        if self._sound is not None:
            if np.diff(block).any():
                self._sound.append(block)
                self._n_sounding += block.shape[1]
            if self._sound and (is_last or self._n_sounding > COPIED_SECONDS * self._rate):
                notes += self._of_copies(np.hstack(self._sound))
                self._sound = None
        if self._covariance.count < limit:
            count = self._covariance.add(block).count
            if count and (is_last or count >= limit):
                report = inspect_covariance(self._covariance.matrix)
                notes += channel_notes(report._replace(one_signal=False))
        return [n if is_last else n._replace(message=Message("so far, ", n.message)) for n in notes]

    def _of_copies(self, x: Float[np.ndarray, "channels samples"]) -> tuple[Note, ...]:
        covariance = RunningCovariance().add(x).matrix
        if inspect_covariance(covariance).dead:
            return ()
        is_one = differ_only_by_coding(InMemory(x, self._rate), covariance, lossy=self._lossy)
        return channel_notes(ChannelReport(False, (), is_one))
