"""Speech, music and other sounds against hiss, buzz and static, from one channel alone."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxbss.signal.clocks.spectra import TINY, duration, spectra_at
from jaxbss.signal.readers import AudioReader
from jaxbss.signal.windows import runs

FRAME = 0.08  # seconds: long enough to part the harmonics of the mains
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

Powers = Float[np.ndarray, "frames bands"]


def is_lively(channel: AudioReader) -> bool:
    """Whether a channel ever holds a sound whose spectrum changes shape, or one that stands out."""
    n_frames, step = int(2 * duration(channel) / FRAME) - 1, FRAMES_PER_READ - 2 * FRAMES_PER_SOUND
    edges, seen = np.append(BAND_EDGES, HIGH_EDGES), []
    for start in range(0, n_frames, step):
        times = np.arange(start, min(start + FRAMES_PER_READ, n_frames)) * FRAME / 2
        size = np.float64(abs(spectra_at(channel, times, FRAME, TOP)[0]))
        power = np.add.reduceat(size**2, edges, -1)
        if _change(power[:, : len(BAND_EDGES)] / (power.max() + TINY**2)) > LIVELY:
            return True
        seen.append(power[:step] / np.diff(edges, append=TOP * FRAME))
    return n_frames >= FRAMES_PER_EVENT and _has_event(np.concatenate(seen))


def _has_event(density: Powers) -> bool:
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


def _change(power: Powers) -> float:
    """The largest departure from the usual spectrum that outlasts a frame, as noise does not."""
    power = power[power.max(1) > 1e-12]
    if len(power) < FRAMES_PER_SOUND + 2:
        return 0.0
    levels = _beyond_loudness(10 * np.log10(power + RANGE * power.max(1, keepdims=True)))
    lasting = (levels[2:] * levels[:-2]).mean(1)
    windows = sliding_window_view(lasting, FRAMES_PER_SOUND)
    return float(np.median(windows, axis=1).max())


def _beyond_loudness(
    levels: Float[np.ndarray, "frames bands"],
) -> Float[np.ndarray, "frames bands"]:
    """What the frame's loudness does not explain, as it does for one noise that comes and goes."""
    loudness = levels.mean(1) - levels.mean()
    basis = np.stack([np.ones_like(loudness), loudness], axis=1)
    return levels - basis @ np.linalg.lstsq(basis, levels)[0]
