"""Sound that one microphone holds, and that would be in no track and not in the background.

A line's background is that of its first channel, which may barely hear what is close to another.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxbss.kernels.numerics import abs2, averaged, peak, tiny
from jaxbss.signal.faults.scan import frame_powers
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.talkers.network.bands import N_FFT
from jaxbss.talkers.presence import Samples, frame_at, gains_of

# Factors on a power. One sound's level differs by less between two microphones of a device.
LOUDER, MARGIN = 4.0, 10.0
STRONGEST = 0.98  # above this quantile of a track's points, little else is heard beside it
BINS, FRAMES = 5, 9  # that are averaged: enough to span the room's colour and its early decay

Signal = Float[np.ndarray, " samples"]


def unheard_sound(
    x: Samples,
    power: Float[np.ndarray, " channels"],
    tracks: Sequence[tuple[int, Signal]],
    background: Signal,
    sample_rate: float,
) -> Signal:
    """What to add to the `background` of a line. Each track comes with its channel."""
    gains, added = gains_of(power), np.zeros_like(background)
    levels = frame_powers(x, sample_rate) * gains[:, None] ** 2
    if not len(louder := np.flatnonzero((levels > LOUDER * levels[0]).any(1))):
        return added
    gains, n_fft = gains.astype(np.float32), frame_at(N_FFT, sample_rate)[0]

    def spectrum(signal: Signal) -> np.ndarray:
        return analyse(signal - signal.mean(), n_fft, n_fft // 2)

    known = _smooth(abs2(spectrum(background * gains[0])))
    talkers = [_smooth(abs2(spectrum(track / peak(track)))) for _, track in tracks]
    strongest = [own > np.quantile(own[::3, ::3], STRONGEST) for own in talkers]
    for channel in louder:
        X = spectrum((x[channel] - sum(y for at, y in tracks if at == channel)) * gains[channel])
        heard, expected = _smooth(abs2(X)), known.copy()
        for own, at in zip(talkers, strongest, strict=True):
            expected += own * (np.median(heard[at] / own[at]) if at.any() else 0)
        mask = (heard / (MARGIN / 2 * expected + tiny(X)) - 1).clip(0, 1)
        added += synthesise(mask * X, n_fft, n_fft // 2, len(added)) / gains[channel]
        known += mask**2 * heard
    return added


def _smooth(power: Float[np.ndarray, "bins frames"]) -> Float[np.ndarray, "bins frames"]:
    return averaged(averaged(power, BINS, 0), FRAMES)
