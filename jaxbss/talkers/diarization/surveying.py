"""The pass over a recording that cuts its speech into pieces."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbss.kernels.numerics import total
from jaxbss.signal.transform import analyse
from jaxbss.signal.windows import Window
from jaxbss.talkers import mixture
from jaxbss.talkers.mixture import Points
from jaxbss.talkers.network.bands import N_FFT
from jaxbss.talkers.network.layers import Weights
from jaxbss.talkers.presence import (
    VAD_HOP,
    Sound,
    count_vad_frames,
    gains_of,
    listen,
    some_channels,
)
from jaxbss.talkers.recording import Recording

SAMPLED = 8  # windows that tell what the room sounds like


class Heard(NamedTuple):
    window: Window
    sound: Sound  # at the VAD frames
    points: Points


def heard_windows(recording: Recording, weights: Weights) -> Iterator[Heard]:
    reader, gains = recording.working, gains_of(recording.power)
    used, n_frames = some_channels(reader.n_channels), count_vad_frames(reader.n_samples)
    spans = mixture.windows_of(n_frames)

    def read(window: Window) -> np.ndarray:
        return reader.read(window.first * VAD_HOP, window.last * VAD_HOP)

    sampled = (
        (read(one)[used] * gains[used, None]).astype(np.float32)
        for one in spans[:: -(-len(spans) // SAMPLED)]
    )
    diffuse = total(mixture.diffuse_covariance(analyse(x, N_FFT, VAD_HOP)) for x in sampled)
    whitening = mixture.whitening_of(diffuse)
    for window in spans:
        sound = listen(read(window), weights, gains).at_vad_frames()
        sound = Sound(*(part[..., : window.last - window.first] for part in sound))
        yield Heard(window, sound, mixture.points_of(sound._replace(X=sound.X[used]), whitening))
