"""Checks of a recording's shape and values, which need only NumPy."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.planning.notes import SeparationWarning
from jaxbss.planning.options import require_channels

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


def require_waveform(x: Any) -> None:
    """Refuse all but real (channels, samples), from the shape and type alone."""
    if np.issubdtype(x.dtype, np.complexfloating) or x.dtype.kind in "bOSUMm":
        raise ValueError(f"expected real samples (channels, samples), but got {x.dtype}")
    if x.ndim == 0:
        raise ValueError("expected (channels, samples), but got a number: the recording goes first")
    if x.ndim == 1:
        require_channels(1)
    if x.ndim != 2:
        raise ValueError(
            f"expected (channels, samples), but got {x.shape}: "
            "for several recordings use jaxbss.separate_batch or jax.vmap"
        )
    if x.shape[0] > max(x.shape[1], 8) and x.shape[1] > 0:
        if x.shape[1] == 1:
            require_channels(1)
        raise ValueError(f"expected (channels, samples), but got {x.shape}: transpose it, as x.T")


def require_finite(x: Float[np.ndarray, "channels samples"]) -> None:
    bad = ~np.isfinite(x)
    if bad.any():
        sample = int(bad.any(0).argmax())
        channel = int(bad[:, sample].argmax())
        raise ValueError(
            f"sample {sample} of channel {channel} is {x[channel, sample]} "
            f"({bad.sum()} such in all): repair them, for example with numpy.nan_to_num"
        )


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


def warn(message: str) -> None:
    warnings.warn(message, SeparationWarning, stacklevel=4)
