"""Multi-frame Wiener and MVDR beamformers, fitted to a guess of each talker.

A beamformer for each stretch in which the same talkers have the floor is our own. The filters are
those of `jaxbss.beamform`. They run in NumPy unless traced, since each stretch has its own shape.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbss.kernels import covariance
from jaxbss.kernels.arrays import in_blocks, namespace
from jaxbss.kernels.covariance import Vectors
from jaxbss.kernels.delays import at_lags
from jaxbss.kernels.numerics import abs2, peak
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.signal.windows import runs
from jaxbss.spatial import beamforming
from jaxbss.spatial.beamforming import Filters, Weights
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.presence import (
    MOST_CHANNELS,
    Samples,
    Signals,
    Turns,
    at_frames,
    frame_at,
    some_channels,
)
from jaxbss.talkers.turns import CONTEXT, unchanging

LONGEST = 12.0  # seconds of one filter
QUIET_CONTEXT, ENOUGH = 2.0, 1.2  # seconds that a filter learns from
# Later frames cancel another talker's reverberation. They cost most of the work, and gain under
# 0.1 dB while one person has the floor, or above this many hertz, where it dies quickly.
NEAR_LAGS, REVERBERANT = 3, 4000
OVERLAP = 4  # frames that each hop of a waveform is part of

Outputs = Float[Any, "talkers microphones samples"]
Mics = Int[np.ndarray, "talkers microphones"]


class WienerFilter(NamedTuple):
    """`lags` are the context frames that it sees, counted back from the present one."""

    n_fft: int
    lags: range
    distortion_weight: float = 1.0  # more cancels more of the rest, and of the talker. 0 is MVDR
    stride: int = 1  # between the frames that it learns from outside its own stretch


FIRST, SECOND = WienerFilter(4096, range(-1, 2)), WienerFilter(2048, range(-1, 5))
# It leaves more noise than they do, but it does not colour the voice, which is what costs words.
MVDR = WienerFilter(4096, range(1), 0.0)


class Stretch(NamedTuple):
    """Frames in which the same talkers have the floor."""

    frames: slice
    talkers: Int[np.ndarray, " n"]
    context: list[slice]  # the frames that its filters are fitted on, its own first


def beamformed(
    x: Samples,
    guesses: Signals,
    turns: Turns,
    mics: Mics,
    settings: WienerFilter,
    sample_rate: float = SAMPLE_RATE,
) -> Outputs:
    """Each talker at their microphones, and zero between turns. `guesses` are at the first."""
    level, frame = peak(x), frame_at(settings.n_fft, sample_rate)
    used = some_channels(len(x), mics)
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
        smooth = beamforming.blurred if settings.distortion_weight else lambda power: power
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


def stretches(
    turns: Bool[np.ndarray, "talkers frames"], per_second: float, stride: int = 1
) -> Iterator[Stretch]:
    """A filter also learns from the nearest frames that each of its talkers has alone.

    Talkers shift between turns, so distant frames are used only if there are too few near ones.
    Outside the stretch itself, it takes one frame in every `stride`.
    """
    time, voices = np.arange(turns.shape[1]), turns.sum(0)
    for first, last in unchanging(turns):
        count = int(np.ceil((last - first) / (LONGEST * per_second)))
        talkers = np.flatnonzero(turns[:, first])
        same = (turns == turns[:, first, None]).all(0)
        kinds = [(turns[k] & (voices == 1), CONTEXT) for k in talkers]
        kinds += [(voices == 0, QUIET_CONTEXT)] + [(same, CONTEXT)] * (count > 1)
        for start, stop in pairwise(np.linspace(first, last, count + 1).astype(int)):
            distance = np.maximum(start - time, time - stop + 1).clip(0) / per_second
            context = distance == 0
            for kind, seconds in kinds:
                found = np.flatnonzero(kind & (distance > 0))
                found = found[np.argsort(distance[found], stable=True)[: int(seconds * per_second)]]
                near = found[distance[found] <= CONTEXT + 1]
                context[near if len(near) > ENOUGH * per_second else found] = True
            own = slice(start, stop)
            context[own] = False
            yield Stretch(own, talkers, [own, *(slice(a, b, stride) for a, b in runs(context))])


def _fit_bins(
    X: Complex[Any, "bins channels frames"],
    own: Float[Any, "bins talkers frames"],
    rest: Float[Any, "bins talkers frames"],
    plan: Sequence[Stretch],
    mics: Mics,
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
    speech, noise = beamforming.power_weights(own, rest, (own + rest).mean(-1, keepdims=True))
    return beamforming.wiener(z, heard, speech, distortion * noise)


def _mvdr(z: Vectors, reference: Any, own: Weights, rest: Weights) -> Filters:
    speech, noise = (covariance.covariances(z, one) for one in beamforming.mask_weights(own, rest))
    return beamforming.mvdr(speech, beamforming.invertible(noise), reference)


class Packing(NamedTuple):
    """All talkers' frames end to end, without the silences that are most of a meeting."""

    columns: Int[np.ndarray, " kept"]  # of the stretches' results end to end, after one of zeros
    hops: Int[np.ndarray, "talkers frames"]  # among those kept; past their end for silence

    @classmethod
    def of(cls, plan: Sequence[Stretch], n_talkers: int) -> Self:
        """Each run follows enough silent frames that it does not sound in the run before it."""
        columns, done = np.zeros((n_talkers, plan[-1].frames.stop), np.int32), 1
        for frames, talkers, _ in plan:
            shape = len(talkers), frames.stop - frames.start
            columns[talkers, frames] = done + np.arange(np.prod(shape)).reshape(shape)
            done += np.prod(shape)
        ahead = np.pad(columns, ((0, 0), (0, OVERLAP - 1)), constant_values=1)
        is_kept = np.lib.stride_tricks.sliding_window_view(ahead, OVERLAP, 1).any(2)
        places = is_kept.cumsum(dtype=np.int32).reshape(is_kept.shape) - 1
        return cls(columns[is_kept], np.where(is_kept, places, np.int32(is_kept.sum())))

    def packed(
        self, results: Sequence[Complex[Any, "bins _talkers microphones _frames"]]
    ) -> Complex[Any, "bins microphones kept"]:
        """From each stretch's result for the talkers who have the floor in it."""
        xp, (n_bins, _, n_mics, _) = namespace(*results), results[0].shape
        rows = [one.swapaxes(1, 2).reshape(n_bins, n_mics, -1) for one in results]
        silence = xp.zeros((n_bins, n_mics, 1), rows[0].dtype)
        return xp.concatenate([silence, *rows], 2).take(self.columns, 2)

    def tracks(
        self, Y: Complex[Any, "bins microphones kept"], hop_length: int, length: int
    ) -> Outputs:
        frame, n_hops = (OVERLAP * hop_length, hop_length), len(self.columns) + 1
        y = synthesise(Y.swapaxes(0, 1), *frame, n_hops * hop_length)
        y = y.reshape(len(y), n_hops, hop_length).take(self.hops, 1)
        return y.reshape(*y.shape[:2], -1)[..., :length].swapaxes(0, 1)
