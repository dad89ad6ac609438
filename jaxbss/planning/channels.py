"""Which channels of a recording are working microphones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

DEAD_CHANNEL = 1e-9  # of the loudest channel's power
SECOND_SIGNAL = 1e-8  # of the first's power: below it, the channels hold one signal
BLOCK = 2**16  # samples converted to float64 at a time


class ChannelReport(NamedTuple):
    silent: bool
    dead: tuple[int, ...]
    one_signal: bool  # the channels are multiples of one another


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


def inspect_channels(x: Float[np.ndarray, "channels samples"]) -> ChannelReport:
    covariance = RunningCovariance(x[:, :1])
    for start in range(0, x.shape[1], BLOCK):
        covariance.add(x[:, start : start + BLOCK])
    return inspect_covariance(covariance.matrix)


def inspect_covariance(covariance: Float[np.ndarray, "channels channels"]) -> ChannelReport:
    """The report for channels of this covariance, means removed."""
    power = np.diag(covariance)
    if not power.max() > 0:
        return ChannelReport(silent=True, dead=(), one_signal=False)
    live = power > DEAD_CHANNEL * power.max()
    scale = np.sqrt(power[live])
    values = np.linalg.eigvalsh(covariance[live][:, live] / np.outer(scale, scale))
    one_signal = len(values) < 2 or values[-2] < SECOND_SIGNAL * values[-1]
    return ChannelReport(False, tuple(np.flatnonzero(~live).tolist()), bool(one_signal))
