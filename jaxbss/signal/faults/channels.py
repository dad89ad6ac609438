"""Which channels of a recording are working microphones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.notes import Channels, Message, Note

DEAD_CHANNEL = 1e-9  # of the loudest channel's power
SECOND_SIGNAL = 1e-8  # of the first's power: below it, the channels hold one signal
BLOCK = 2**16  # samples converted to float64 at a time
STEP_16_BIT = 2.0**-15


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
    def matrix(self) -> Float[np.ndarray, "channels channels"]:
        mean = self._total / self.count
        return self._products / self.count - np.outer(mean, mean)


def inspect_covariance(
    covariance: Float[np.ndarray, "channels channels"], noisy: Sequence[int] = ()
) -> ChannelReport:
    """The report for channels of this covariance, means removed. The `noisy` count as dead."""
    power = np.diag(covariance)
    if not power.max() > 0:
        return ChannelReport(silent=True, dead=(), one_signal=False)
    live = power > DEAD_CHANNEL * power.max()
    live[list(noisy)] = False
    scale = np.sqrt(power[live])
    values = np.linalg.eigvalsh(covariance[live][:, live] / np.outer(scale, scale))
    one_signal = len(values) < 2 or values[-2] < SECOND_SIGNAL * values[-1]
    return ChannelReport(
        False, tuple(np.flatnonzero(~live).tolist()), bool(one_signal), tuple(noisy)
    )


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
