"""The boundary of a separation: what is checked, mended and padded before it, and undone after."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxbss.algorithm.core import Algorithm
from jaxbss.planning import channels, checks
from jaxbss.planning import plan as planning
from jaxbss.planning.frames import padded_length
from jaxbss.planning.notes import Note
from jaxbss.planning.options import Options
from jaxbss.planning.plan import Plan

LIKELY_KILOHERTZ = 200


class Screened(NamedTuple):
    x: Float[ArrayLike, "live_channels padded_samples"]
    mics: Any  # (microphones,), on the host if concrete: the rows of x to hear the sources at
    seed: Int[ArrayLike, ""]
    method: Algorithm | None  # None for a method given by name
    plan: Plan
    ref_mic: Any  # a channel, "best" or None
    live: tuple[int, ...]  # the channels that x kept
    shape: tuple[int, int, int]  # the sources, channels and samples that the caller expects
    notes: tuple[Note, ...]

    def restore(
        self, images: Float[ArrayLike, "sources microphones padded_samples"]
    ) -> tuple[Array, Any]:
        """The sources and where they are heard. Dead channels and their sources are zeros."""
        traced = isinstance(images, jax.core.Tracer)
        # On the host, a new length compiles nothing.
        xp: Any = jnp if traced else np
        n_sources, n_channels, n_samples = self.shape
        out = xp.asarray(images)[..., :n_samples]
        if len(out) < n_sources or len(self.live) < n_channels:
            out = xp.pad(out, ((0, n_sources - len(out)), (0, 1), (0, 0)))
            rows = [self.live.index(c) if c in self.live else -1 for c in range(n_channels)]
            out = out[:, np.array(rows)] if len(self.mics) > 1 else out
        ref_mic = self.ref_mic
        if isinstance(ref_mic, str):
            energy = (out**2).sum(-1)
            ref_mic = (energy / (energy.sum(0, keepdims=True) + 1e-30)).argmax(1)
            out = out[np.arange(n_sources), ref_mic]
        elif ref_mic is not None:
            out = out[:, 0]
        return out if traced else jax.device_put(out), ref_mic


def screen(x: Any, sample_rate: float, options: Options, in_batch: bool = False) -> Screened:
    """Refuse or prepare a recording. In a batch, NaN gives zeros."""
    x = x if hasattr(x, "dtype") and isinstance(x.dtype, np.dtype) else np.asarray(x)
    checks.require_waveform(x)
    n_channels, n_samples = x.shape
    plan = planning.plan(n_channels, n_samples, sample_rate, options)
    notes = rate_notes(sample_rate)
    shape, live = (plan.n_sources, n_channels, n_samples), tuple(range(n_channels))
    method = options.method if isinstance(options.method, Algorithm) else None
    ref_mic: Any = options.ref_mic
    seed = options.seed
    seed = seed if isinstance(seed, jax.Array) else np.uint32(seed)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if x.dtype == np.float64 else np.float32)

    if isinstance(x, jax.core.Tracer):
        x = x.astype(dtype)
        if options.at_one_mic:
            ref_mic = _sounding_reference(x, ref_mic)
        mics = ref_mic[None] if options.at_one_mic else np.array(live, np.int32)
        return Screened(x, mics, seed, method, plan, ref_mic, live, shape, notes)

    x = as_float(np.asarray(x), dtype)
    try:
        checks.require_finite(x)
    except ValueError as error:
        if not in_batch:
            raise
        x, notes = np.zeros_like(x), (*notes, Note("not-finite", str(error)))
    live, ref_mic, found = live_channels(channels.inspect_channels(x), n_channels, ref_mic)
    if len(live) < n_channels:
        # The sources that the dead channels would have paid for become zeros.
        n_sources = (
            plan.n_sources if plan.n_sources > n_channels else min(plan.n_sources, len(live))
        )
        method = method and dataclasses.replace(method, n_sources=None)
        fewer = options._replace(
            method=method or plan.method,
            n_sources=n_sources,
            ref_mic=0 if options.at_one_mic else None,
        )
        plan = planning.plan(len(live), n_samples, sample_rate, fewer)
    padded = np.pad(x[list(live)], ((0, 0), (0, padded_length(n_samples) - n_samples)))
    mics = np.array([live.index(ref_mic)] if options.at_one_mic else range(len(live)), np.int32)
    return Screened(padded, mics, seed, method, plan, ref_mic, live, shape, notes + found)


def as_float(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy, unscaled. Unsigned integers have their silence at half the range."""
    offset = (np.iinfo(x.dtype).max + 1) // 2 if x.dtype.kind == "u" else 0
    with np.errstate(over="ignore"):
        return x.astype(dtype) - dtype.type(offset)


def rate_notes(sample_rate: float) -> tuple[Note, ...]:
    message = f"the sample rate is {sample_rate:g} Hz: give it in hertz, not kilohertz"
    return (Note("low-rate", message),) if sample_rate < LIKELY_KILOHERTZ else ()


def live_channels(
    report: channels.ChannelReport, n_channels: int, ref_mic: Any
) -> tuple[tuple[int, ...], Any, tuple[Note, ...]]:
    """The channels to separate from, the reference among them, and what to say of them."""
    live = tuple(channel for channel in range(n_channels) if channel not in report.dead)
    notes = []
    if report.silent:
        notes.append(Note("silent", "the recording is silent, so its sources are too"))
    if report.dead:
        message = f"channel {', '.join(map(str, report.dead))} is dead (counting from 0)"
        if ref_mic in report.dead:
            ref_mic = live[0]
            message += f", so channel {ref_mic} is the reference"
        notes.append(Note("dead-channel", message, report.dead))
    if report.one_signal:
        message = (
            "the channels hold one signal, as when mono is saved as stereo: "
            "separation needs two microphones or more"
        )
        notes.append(Note("one-signal", message))
    return (live if len(live) > 1 else tuple(range(n_channels))), ref_mic, tuple(notes)


def _sounding_reference(x: Array, ref_mic: int) -> Int[Array, ""]:
    """`ref_mic`, or the first live channel if it is dead. Traced code cannot drop channels."""
    size = abs(x).max(1)
    live = size > channels.DEAD_CHANNEL**0.5 * size.max()
    return jnp.where(live[ref_mic] | ~live.any(), ref_mic, jax.lax.argmax(live, 0, jnp.int32))
