"""The one pass over a recording that comes before any separation."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.notes import Note
from jaxbss.signal.checks import require_finite
from jaxbss.signal.faults.channels import (
    STEP_16_BIT,
    ChannelReport,
    RunningCovariance,
    channel_notes,
    inspect_covariance,
)
from jaxbss.signal.faults.screening import screen_channels
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.windows import blocks_of

READ = 2**18  # samples
MOST_BLOCKS = 1000  # whose frames' powers are kept
FRAME_SECONDS = 0.064
STEPS_PER_FRAME = 128
# Rounding adds a twelfth of a step squared, and a quarter with dither.
ROUNDING_POWER = 0.3 * STEP_16_BIT**2


class Scan(NamedTuple):
    """It is handed on to all who need it, so that no recording is screened twice."""

    report: ChannelReport
    covariance: RunningCovariance
    block_length: int
    block_powers: Float[np.ndarray, "blocks channels"]
    frame_powers: Float[np.ndarray, "channels frames"]  # from all over the recording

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
        *_, second, first = np.linalg.eigvalsh(
            self.covariance.matrix[self.working][:, self.working]
        )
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
    report = screen_channels(reader, matrix, lossy) if examine else inspect_covariance(matrix)
    return Scan(report, covariance, length, np.stack(powers), np.hstack(frames))


def frame_powers(
    x: Float[np.ndarray, "channels samples"], sample_rate: float
) -> Float[np.ndarray, "channels frames"]:
    """Mostly below 1 kHz, where a head or a device's body casts no shadow."""
    step = max(round(FRAME_SECONDS * sample_rate / STEPS_PER_FRAME), 1)
    count = x.shape[1] // (step * STEPS_PER_FRAME)
    frames = x[:, : count * step * STEPS_PER_FRAME].reshape(len(x), count, STEPS_PER_FRAME, step)
    return frames.mean(-1, np.float64 if isinstance(x, np.ndarray) else None).var(-1)
