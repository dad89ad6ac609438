"""The boundary of a separation: what is checked, mended and padded before it, and undone after."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbss.core.algorithm import Algorithm
from jaxbss.kernels.arrays import argmax, namespace
from jaxbss.kernels.numerics import pad_last, peak, zero_unless_finite
from jaxbss.kernels.programs import is_traced
from jaxbss.notes import Note
from jaxbss.options import Options
from jaxbss.separation import plan as planning
from jaxbss.separation.dropouts import Cuts, Dropouts, Lines
from jaxbss.separation.plan import Plan
from jaxbss.separation.reference import (
    Reference,
    are_isolated,
    first_of_each,
    lines_in,
    may_take_sources,
    reference_of,
    seated,
)
from jaxbss.signal import checks
from jaxbss.signal.faults import channels
from jaxbss.signal.faults.scan import Scan, frame_powers, scan_channels
from jaxbss.signal.frames import padded_length
from jaxbss.signal.microphones import best_microphones
from jaxbss.signal.readers import InMemory, as_float

LIKELY_KILOHERTZ = 200


class Screened(NamedTuple):
    """A recording as a method takes it. Arrays are NumPy's, unless they are traced."""

    x: Float[Any, "live_channels padded_samples"]
    mics: Int[Any, " microphones"]  # the rows of x to hear the sources at
    seed: Int[Any, ""]
    method: Algorithm | None  # None for a method given by name
    plan: Plan
    reference: Reference
    live: list[int]  # the channels that x kept
    lines: Lines  # of the rows of x
    cuts: Cuts
    shape: tuple[int, int, int]  # the sources, channels and samples that the caller expects
    notes: tuple[Note, ...]

    def restore(self, images: Float[Any, "sources microphones padded"]) -> tuple[Array, Any]:
        """The sources and where they are heard. Dead channels and their sources are zeros."""
        xp, (n_sources, n_channels, _) = namespace(images), self.shape
        out, ref_mic = self.cuts.undone(images, self.mics), self.reference.channel
        if self.reference.is_free:
            out, ref_mic = self._chosen(out)
        elif ref_mic is not None:
            out = out[:, 0]
        elif len(self.live) < n_channels:
            rows = [self.live.index(c) if c in self.live else -1 for c in range(n_channels)]
            out = xp.pad(out, ((0, 0), (0, 1), (0, 0)))[:, np.array(rows)]
        out = xp.pad(out, [(0, n_sources - len(out))] + [(0, 0)] * (out.ndim - 1))
        return jax.device_put(out) if xp is np else out, ref_mic

    def _chosen(self, images: Float[Any, "sources live_channels samples"]) -> tuple[Array, Any]:
        """Each source at one channel, loudest first; and those channels."""
        xp, (channel, stickiness) = namespace(images), self.reference
        live, level = xp.asarray(self.live, np.int32), peak(images)
        x, rate, is_first = self.cuts.x, self.cuts.sample_rate, live == channel
        usable = is_first | may_take_sources(x, len(images), rate)
        power = (images / level).var(-1) * usable[None]
        mics = best_microphones(power, xp.full(len(images), argmax(is_first)), stickiness)
        if len(images) >= len(x) and not self.reference.is_best:
            isolated = are_isolated(frame_powers(x / peak(x), rate), argmax(is_first))
            wanted = usable & (isolated | first_of_each(self.lines, len(x)))
            mics = seated(mics, power, wanted | (is_first & wanted.any()))
        sources = self.reference.heard(images, mics, self.lines, self.cuts.dropouts)
        order = xp.argsort(-(sources / level).var(-1), stable=True)
        mics = xp.pad(live[mics[order]], (0, self.shape[0] - len(mics)), "edge")
        return sources[order], self.reference.reported(mics, self.lines)


def screen(
    x: Any,
    sample_rate: float,
    options: Options,
    *,
    in_batch: bool = False,
    keep_length: bool = False,
    scan: Scan | None = None,
) -> Screened:
    """Refuse or prepare a recording. In a batch, NaN gives zeros."""
    x = x if hasattr(x, "dtype") and isinstance(x.dtype, np.dtype) else np.asarray(x)
    checks.require_waveform(x)
    n_channels, n_samples = x.shape
    plan = planning.plan(n_channels, n_samples, sample_rate, options)
    notes = rate_notes(sample_rate)
    shape, live = (plan.n_sources, n_channels, n_samples), list(range(n_channels))
    method = options.method if isinstance(options.method, Algorithm) else None
    seed = options.seed if is_traced(options.seed) else np.asarray(options.seed)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if x.dtype == np.float64 else np.float32)

    if traced := isinstance(x, jax.core.Tracer):
        x = zero_unless_finite(x.astype(dtype))
        first = _sounding_reference(x, options.ref_mic)
        reference = Reference.of(options.ref_mic, first)
        mics = np.array(live, np.int32) if reference.ref_mic is None else first[None]
        lines, dropouts = [live], Dropouts.of(x, sample_rate) if reference.is_free else None
    else:
        x = as_float(np.asarray(x), dtype)
        try:
            checks.require_finite(x)
        except ValueError as error:
            if not in_batch:
                raise
            x, notes = np.zeros_like(x), (*notes, Note("not-finite", str(error)))
        # Where the length is kept, `x` is a block of a recording that was examined as a whole.
        scan = scan or scan_channels(InMemory(x, sample_rate), whole=x, examine=not keep_length)
        reference, found = reference_of(scan, options.ref_mic)
        live, lines, dropouts = _sorted_out(x, sample_rate, scan, reference, plan.n_sources)
        x, notes = x[live], notes + found
        wanted = live if reference.ref_mic is None else [reference.ref_mic]
        mics = np.array([live.index(channel) for channel in wanted], np.int32)

    cuts = Cuts.of(x, sample_rate, dropouts)
    x = cuts.gaps.closed(x) if cuts.gaps else x
    if (
        not traced
        and not keep_length
        and cuts.gaps
        and cuts.gaps.sound.sum() >= plan.frames[0].n_fft
    ):
        x = x[:, : cuts.gaps.sound.sum()]
    if x.shape != shape[1:] or reference.is_free:
        method = method and dataclasses.replace(method, n_sources=None)
        settled = options._replace(
            method=method or plan.method,
            # The sources that the dead channels would have paid for become zeros.
            n_sources=shape[0] if shape[0] > n_channels else min(shape[0], len(x)),
            ref_mic=None if reference.ref_mic is None else 0,
        )
        plan = planning.plan(len(x), x.shape[1], sample_rate, settled)
    x = x if traced else pad_last(x, 0, padded_length(x.shape[1]) - x.shape[1])
    seed = seed.astype(np.uint32)
    return Screened(x, mics, seed, method, plan, reference, live, lines, cuts, shape, notes)


def _sorted_out(
    x: Float[np.ndarray, "channels samples"],
    sample_rate: float,
    scan: Scan,
    reference: Reference,
    n_sources: int,
) -> tuple[list[int], Lines, Dropouts | None]:
    """The channels to separate from, and their lines and dropouts."""

    def among(live: list[int]) -> tuple[list[int], Lines, Dropouts | None]:
        if not ((dropouts := Dropouts.of(x[live], sample_rate)) or reference.is_free):
            return live, [], None
        lines = lines_in(InMemory(x, sample_rate), scan, live)
        return live, lines, dropouts and dropouts.within(lines)

    live, _, dropouts = found = among(scan.live)
    if not dropouts or reference.channel is None:
        return found
    rows = dropouts.lasting(n_sources, live.index(reference.channel), sample_rate)
    return found if len(rows) == len(live) else among([live[row] for row in rows])


def rate_notes(sample_rate: float) -> tuple[Note, ...]:
    message = f"the sample rate is {sample_rate:g} Hz: give it in hertz, not kilohertz"
    return (Note("low-rate", message),) if sample_rate < LIKELY_KILOHERTZ else ()


def _sounding_reference(x: Array, ref_mic: Any) -> Int[Array, ""]:
    """`ref_mic`, or the first live channel if it is dead. Traced code cannot drop channels."""
    size, ref_mic = abs(x).max(1), 0 if ref_mic is None or isinstance(ref_mic, str) else ref_mic
    live = size > channels.DEAD_CHANNEL**0.5 * size.max()
    return namespace(x).where(live[ref_mic] | ~live.any(), ref_mic, argmax(live))
