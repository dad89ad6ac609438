"""Which channels of a recording are working microphones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.planning.notes import Note

DEAD_CHANNEL = 1e-9  # of the loudest channel's power
SECOND_SIGNAL = 1e-8  # of the first's power: below it, the channels hold one signal
BLOCK = 2**16  # samples converted to float64 at a time


class ChannelReport(NamedTuple):
    silent: bool
    dead: tuple[int, ...]
    one_signal: bool  # the channels are multiples of one another
    noisy: tuple[int, ...] = ()  # those of `dead` that hold hiss, buzz or static
    notes: tuple[Note, ...] = ()  # of channels that are out of step


class RunningCovariance:
    """The channels' covariance in float64, from one stretch of samples after another."""

    def __init__(self, first: Float[np.ndarray, "channels 1"]) -> None:
        # Measured from the first sample, a constant channel has a variance of exactly zero.
        self._origin, self._count = first.astype(np.float64), 0
        self._total, self._products = np.zeros(len(first)), np.zeros((len(first), len(first)))

    def add(self, x: Float[np.ndarray, "channels samples"]) -> None:
        shifted = x - self._origin
        self._total += shifted.sum(1)
        self._products += shifted @ shifted.T
        self._count += x.shape[1]

    @property
    def matrix(self) -> Float[np.ndarray, "channels channels"]:
        mean = self._total / self._count
        return self._products / self._count - np.outer(mean, mean)


def covariance_of(
    x: Float[np.ndarray, "channels samples"],
) -> Float[np.ndarray, "channels channels"]:
    covariance = RunningCovariance(x[:, :1])
    for start in range(0, x.shape[1], BLOCK):
        covariance.add(x[:, start : start + BLOCK])
    return covariance.matrix


def inspect_channels(x: Float[np.ndarray, "channels samples"]) -> ChannelReport:
    return inspect_covariance(covariance_of(x))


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


def channel_notes(report: ChannelReport, reference: int | None = None) -> list[Note]:
    """What to say of a report. `reference` is the channel that stands in for a dead one."""
    notes = list(report.notes)
    if report.silent:
        notes.append(Note("silent", "the recording is silent, so its sources are too"))
    if report.dead:
        message = f"channel {', '.join(map(str, report.dead))} is dead (counting from 0)"
        if report.noisy:
            noisy = ", ".join(map(str, report.noisy))
            message += f": channel {noisy} holds only hiss, buzz or static that no other one hears"
        if reference is not None:
            message += f", so channel {reference} is the reference"
        notes.append(Note("dead-channel", message, report.dead))
    if report.one_signal:
        message = (
            "the channels hold one signal, as when mono is saved as stereo: "
            "separation needs two microphones or more"
        )
        notes.append(Note("one-signal", message))
    return notes
