"""Blind separation of talkers who all speak at once, by `auto` on the band below 4 kHz.

Above that, voices seldom share a point and the room dies away quickly, so filters that were fitted
to their places do as well, at no further cost.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxbss.kernels.numerics import peak, unit
from jaxbss.options import Options
from jaxbss.separation import plan as planning
from jaxbss.separation.auto.bands import crossover, lower_band, spectra_below
from jaxbss.separation.whole import execute
from jaxbss.signal.frames import CANDIDATE_SECONDS, FRAME_SECONDS, TILE_FRAMES, exact_frame
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.signal.windows import CrossFade, windows
from jaxbss.spatial.permutation import match
from jaxbss.talkers.beamforming import Signals
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.presence import Samples, some_channels

DECIMATION = 2
RATE = SAMPLE_RATE // DECIMATION
LONGEST, JOINT = 32 * RATE, RATE // 4  # samples of a piece, which bound the memory

Outputs = Float[Any, "talkers microphones samples"]
Mics = Int[np.ndarray, "talkers microphones"]


def separated_blindly(x: Samples, by_place: Outputs, guesses: Signals, mics: Mics) -> Outputs:
    """What `auto` finds, in the order of the guesses, under the upper band of `by_place`."""
    used, level = np.union1d(some_channels(len(x)), mics), peak(x)
    frame, fade, pieces = exact_frame(FRAME_SECONDS, RATE), CrossFade(), []
    lower, cues = (lower_band(one / level, frame, DECIMATION) for one in (x[used], guesses))
    for start, stop, *_ in windows(lower.shape[1], LONGEST):
        span = slice(start, stop + JOINT)
        piece = _piece(lower[:, span], cues[:, span], np.searchsorted(used, mics))
        pieces.append(fade.join(piece, stop - start))
    Y = analyse(by_place / level, *frame.times(DECIMATION))
    Y[:, :, : crossover(frame)] = spectra_below(np.concatenate(pieces, -1), frame, DECIMATION)
    return synthesise(Y, *frame.times(DECIMATION), x.shape[1]) * level


def _piece(x: Samples, guesses: Signals, mics: Mics) -> Outputs:
    images = _images(x, len(mics))
    # Each guess is at its own microphone, so a cue holds a waveform for each of them.
    cues = unit(guesses)[:, None] * np.eye(len(mics), dtype=np.float32)[..., None]
    order = match(cues.reshape(len(mics), -1), unit(images[:, mics[:, 0]]).reshape(len(mics), -1))
    return images[order[:, None], mics]


def _images(x: Samples, n_talkers: int) -> Outputs:
    """Two of `auto`'s costliest parts are each worth about half a decibel, but never both.

    Stereo needs the longest frame against reverberation, which more channels cancel in space. Those
    have spare outputs instead, and need `regroup` to give them to the right talkers.
    """
    plan = planning.plan(len(x), x.shape[1], RATE, Options("auto", n_talkers, ref_mic=None))
    is_stereo, longest = len(x) == 2, exact_frame(CANDIDATE_SECONDS[-1], RATE)
    frames = tuple(frame for frame in plan.frames if is_stereo or frame != longest)
    # The beamformers are fitted again to every frame, so a sample of them is enough here.
    tile = plan.tile and plan.tile._replace(n_frames=TILE_FRAMES)
    plan = plan._replace(frames=frames, tile=tile)
    everywhere, seed = np.arange(len(x), dtype=np.int32), np.zeros((), np.uint32)
    return np.asarray(execute(x, everywhere, seed, None, plan, RATE, regroups=not is_stereo)[0])
