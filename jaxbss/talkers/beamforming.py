"""Multi-frame Wiener and MVDR beamformers, fitted to a guess of each talker.

A beamformer for each stretch in which the same talkers have the floor is our own.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbss.kernels import covariance
from jaxbss.kernels.arrays import namespace
from jaxbss.kernels.blocks import in_blocks
from jaxbss.kernels.covariance import Vectors
from jaxbss.kernels.delays import at_lags
from jaxbss.kernels.numerics import abs2, peak
from jaxbss.signal.transform import analyse
from jaxbss.spatial import beamformers
from jaxbss.spatial.beamformers import Filters, Weights
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.packing import Packing
from jaxbss.talkers.presence import MOST_CHANNELS, Samples, at_frames, frame_at, some_channels
from jaxbss.talkers.turns import Stretch, Turns, stretches

Signals = Float[Any, "talkers samples"]


class WienerFilter(NamedTuple):
    """`lags` are the context frames that it sees, counted back from the present one."""

    n_fft: int
    lags: range
    distortion_weight: float = 1.0  # more cancels more of the rest, and of the talker. 0 is MVDR
    stride: int = 1  # between the frames that it learns from outside its own stretch


FIRST, SECOND = WienerFilter(4096, range(-1, 2)), WienerFilter(2048, range(-1, 5))
# It leaves more noise than they do, but it does not colour the voice, which is what costs words.
MVDR = WienerFilter(4096, range(1), 0.0)
# Later frames cancel another talker's reverberation. They cost most of the work, and gain under
# 0.1 dB while one person has the floor, or above this many hertz, where it dies quickly.
NEAR_LAGS, REVERBERANT = 3, 4000


def beamformed(
    x: Samples,
    guesses: Signals,
    turns: Turns,
    mics: Int[np.ndarray, "talkers microphones"],
    settings: WienerFilter,
    sample_rate: float = SAMPLE_RATE,
) -> Float[Any, "talkers microphones samples"]:
    """Each talker at their microphones, and zero between turns. `guesses` are at the first."""
    level, frame = peak(x), frame_at(settings.n_fft, sample_rate)
    used = np.union1d(some_channels(len(x)), mics)
    X, Y = (analyse(y / level, *frame).swapaxes(0, 1) for y in (x[used], guesses))
    per_second, n_bins = sample_rate / frame[1], len(X)
    turns = at_frames(turns, X.shape[-1], SAMPLE_RATE / per_second)
    plan = list(stretches(turns, per_second, settings.stride))
    mics, packing = np.searchsorted(used, mics), Packing.of(plan, len(mics))

    def fit(settings: WienerFilter, bins: Int[Any, " bins"]) -> Any:
        """The guesses' powers are blurred, so it reads one more bin to each side."""
        xp = namespace(X, Y, bins)
        wider = xp.concatenate([bins[:1] - 1, bins, bins[-1:] + 1]).clip(0, n_bins - 1)
        heard, guess = xp.asarray(X)[wider], xp.asarray(Y)[wider]
        smooth = beamformers.blurred if settings.distortion_weight else lambda power: power
        own, rest = (
            smooth(abs2(Z).swapaxes(0, 1)).swapaxes(0, 1)[1:-1]
            for Z in (guess, heard[:, mics[:, 0]] - guess)
        )
        return packing.packed(_fit_bins(heard[1:-1], own, rest, plan, mics, settings))

    bins = namespace(X, Y).arange(n_bins, dtype=np.int32)
    cut = round(REVERBERANT * frame[0] / sample_rate) if settings.lags[NEAR_LAGS:] else n_bins
    bands = (settings, bins[:cut]), (settings._replace(lags=settings.lags[:NEAR_LAGS]), bins[cut:])
    # Few channels need larger blocks, or the threads would mostly wait for Python's lock.
    size = -(-X.shape[-1] * len(used) // MOST_CHANNELS)
    parts = [in_blocks(partial(fit, one), size, own) for one, own in bands if len(own)]
    Y = parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts)
    return packing.tracks(Y, frame[1], x.shape[1]) * level


def _fit_bins(
    X: Complex[Any, "bins channels frames"],
    own: Float[Any, "bins talkers frames"],
    rest: Float[Any, "bins talkers frames"],
    plan: Sequence[Stretch],
    mics: Int[np.ndarray, "talkers microphones"],
    settings: WienerFilter,
) -> list[Complex[Any, "bins _talkers microphones _frames"]]:
    """For each stretch, the talkers who have the floor in it."""
    present, factor, _ = covariance.decorrelated(X, X.shape[-1])
    xp, every_lag, parts = namespace(X, own), at_lags(present, settings.lags), []
    for frames, talkers, context in plan:
        length = frames.stop - frames.start
        part = xp.zeros((len(X), 0, mics.shape[1], length), X.dtype)
        if len(talkers):
            z = every_lag[:, :, :NEAR_LAGS] if len(talkers) < 2 <= len(mics) else every_lag
            z = _within(context, z)
            z = z.reshape(len(z), -1, z.shape[-1])
            wanted, others = (_within(context, power)[:, talkers] for power in (own, rest))
            if settings.distortion_weight:
                heard = _within(context, X)[:, mics[talkers]]
                filters = _wiener(z, heard, wanted, others, settings.distortion_weight)
            else:
                filters = _mvdr(z, factor[:, mics[talkers]], wanted, others)
            part = covariance.filtered(filters, z[..., :length])
        parts.append(part)
    return parts


def _within(spans: Sequence[slice], values: Any) -> Any:
    parts = [values[..., span] for span in spans]
    if namespace(values) is not np:
        return namespace(values).concatenate(parts, -1)
    # Left to itself, NumPy lays the result out as its parts lie, which BLAS may not take.
    joined = np.empty((*values.shape[:-1], sum(part.shape[-1] for part in parts)), values.dtype)
    return np.concatenate(parts, -1, out=joined)


def _wiener(z: Vectors, heard: Any, own: Weights, rest: Weights, distortion: float) -> Filters:
    speech, noise = beamformers.power_weights(own, rest, (own + rest).mean(-1, keepdims=True))
    return beamformers.wiener(z, heard, speech, distortion * noise)


def _mvdr(z: Vectors, reference: Any, own: Weights, rest: Weights) -> Filters:
    speech, noise = (covariance.covariances(z, one) for one in beamformers.mask_weights(own, rest))
    return beamformers.mvdr(speech, beamformers.invertible(noise), reference)
