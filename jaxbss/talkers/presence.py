"""Speech presence (voice activity detection, VAD) at the microphones, before any separation."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbss.kernels.numerics import abs2, tiny
from jaxbss.signal.frames import count_frames
from jaxbss.signal.transform import analyse
from jaxbss.talkers.network.bands import HOP_LENGTH, N_FFT, SAMPLE_RATE
from jaxbss.talkers.network.cues import microphone_cues
from jaxbss.talkers.network.layers import Weights, sees_cues
from jaxbss.talkers.network.masks import speech_masks

VAD_HOP = 2 * HOP_LENGTH  # samples between the instants at which activity is kept
VAD_SECONDS = VAD_HOP / SAMPLE_RATE
MOST_CHANNELS = 8  # more would cost much and add little
FAINT_BIN = 1e-7  # of the mean power: the recording has no such band

Samples = Float[Any, "channels samples"]
Activity = Float[np.ndarray, "talkers vad_frames"]  # how much speech comes from each


class Sound(NamedTuple):
    """On the network's frames, of which every second is a VAD frame."""

    X: Complex[np.ndarray, "channels bins frames"]  # each channel at unit power
    speech: Float[np.ndarray, "bins frames"]  # its share of each point
    presence: Float[np.ndarray, " frames"]

    def at_vad_frames(self, bins: slice = slice(None)) -> "Sound":
        return Sound(self.X[:, bins, 1::2], self.speech[bins, 1::2], self.presence[1::2])


def listen(x: Samples, weights: Weights, gains: np.ndarray | None = None) -> Sound:
    """`gains` are a whole recording's, so that all its windows hear a place alike."""
    gains = gains_of(x.var(1, np.float64)) if gains is None else gains
    x = (x - x.mean(1, keepdims=True)) * gains[:, None]
    X = analyse(x.astype(np.float32), N_FFT, HOP_LENGTH)
    power = abs2(X).mean(0)
    cues = microphone_cues(X[some_channels(len(X))]) if sees_cues(weights) else None
    masks = speech_masks(weights, power, cues=cues)
    has_band = power.mean(1, keepdims=True) > FAINT_BIN * power.mean()
    return Sound(X, masks.speech * has_band, masks.presence)


def gains_of(power: Float[np.ndarray, " channels"]) -> Float[np.ndarray, " channels"]:
    """Those that bring channels of this power to 1."""
    return 1 / np.sqrt(power + 1e-12 * power.max() + tiny(power))


def count_vad_frames(n_samples: int) -> int:
    return count_frames(n_samples, N_FFT, HOP_LENGTH) // 2


def vad_frames(seconds: float) -> int:
    return round(seconds / VAD_SECONDS)


def frame_at(n_fft: int, sample_rate: float) -> tuple[int, int]:
    """The frame that lasts as long as `n_fft` does at the network's rate, and its hop."""
    hop_length = round(n_fft / 4 * sample_rate / SAMPLE_RATE)
    return 4 * hop_length, hop_length


def at_frames(values: np.ndarray, n_frames: int, hop_length: float) -> np.ndarray:
    """From VAD frames to the frames of a spectrogram whose hop is a quarter of its frame."""
    nearest = ((np.arange(n_frames) - 1) * hop_length // VAD_HOP).astype(int)
    return values[..., nearest.clip(0, values.shape[-1] - 1)]


def some_channels(n_channels: int) -> np.ndarray:
    """Evenly spread."""
    return np.linspace(0, n_channels - 1, min(n_channels, MOST_CHANNELS)).round().astype(int)
