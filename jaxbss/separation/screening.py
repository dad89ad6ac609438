"""The boundary of a separation: what is checked, mended and padded before it, and undone after."""

import dataclasses
import inspect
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
from jaxbss.planning.plan import Plan

OPTIONS = tuple(inspect.getfullargspec(planning.plan).kwonlyargs)
LIKELY_KILOHERTZ = 200


class Job(NamedTuple):
    x: Float[ArrayLike, "live_channels padded_samples"]
    mics: Any  # (microphones,), on the host if concrete: the rows of x to hear the sources at
    seed: Int[ArrayLike, ""]
    method: Algorithm | None  # None for a method given by name
    plan: Plan
    ref_mic: Int[ArrayLike, ""] | None
    live: tuple[int, ...]  # the channels that x kept
    shape: tuple[int, int, int]  # the sources, channels and samples that the caller expects

    def restore(self, images: Float[ArrayLike, "sources microphones padded_samples"]) -> Array:
        """Crop the padding, and put zeros for dead channels and the sources they cost."""
        traced = isinstance(images, jax.core.Tracer)
        # On the host, a new length compiles nothing.
        xp: Any = jnp if traced else np
        n_sources, n_channels, n_samples = self.shape
        out = xp.asarray(images)[..., :n_samples]
        if len(out) < n_sources or len(self.live) < n_channels:
            out = xp.pad(out, ((0, n_sources - len(out)), (0, 1), (0, 0)))
            rows = [self.live.index(c) if c in self.live else -1 for c in range(n_channels)]
            out = out if self.ref_mic is not None else out[:, np.array(rows)]
        out = out if self.ref_mic is None else out[:, 0]
        return out if traced else jax.device_put(out)


def screen(x: Any, sample_rate: float, options: dict[str, Any], label: str = "") -> Job:
    """Refuse or prepare a recording. With a `label` it is one of a batch: NaN gives zeros."""
    x = x if hasattr(x, "dtype") and isinstance(x.dtype, np.dtype) else np.asarray(x)
    checks.require_waveform(x)
    n_channels, n_samples = x.shape
    if unknown := sorted(options.keys() - OPTIONS):
        raise TypeError(f"no option {unknown[0]!r}: the options are {', '.join(OPTIONS)}")
    plan = planning.plan(n_channels, n_samples, sample_rate, **options)
    if sample_rate < LIKELY_KILOHERTZ:
        checks.warn(
            f"{label}the sample rate is {sample_rate:g} Hz: give it in hertz, not kilohertz"
        )
    shape, live = (plan.n_sources, n_channels, n_samples), tuple(range(n_channels))
    method, ref_mic = options.get("method"), options.get("ref_mic", 0)
    method = method if isinstance(method, Algorithm) else None
    seed = options.get("seed", 0)
    seed = seed if isinstance(seed, jax.Array) else np.uint32(seed)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if x.dtype == np.float64 else np.float32)

    if isinstance(x, jax.core.Tracer):
        x = x.astype(dtype)
        if ref_mic is not None:
            ref_mic = _sounding_reference(x, ref_mic)
        mics = np.array(live, np.int32) if ref_mic is None else ref_mic[None]
        return Job(x, mics, seed, method, plan, ref_mic, live, shape)

    x = _finite_samples(np.asarray(x), dtype, label)
    live, ref_mic = live_channels(channels.inspect_channels(x), n_channels, ref_mic, label)
    if len(live) < n_channels:
        # The sources that the dead channels would have paid for become zeros.
        n_sources = (
            plan.n_sources if plan.n_sources > n_channels else min(plan.n_sources, len(live))
        )
        method = method and dataclasses.replace(method, n_sources=None)
        changes = {"n_sources": n_sources, "ref_mic": None if ref_mic is None else 0}
        options = options | changes | {"method": method or plan.method}
        plan = planning.plan(len(live), n_samples, sample_rate, **options)
    padded = np.pad(x[list(live)], ((0, 0), (0, padded_length(n_samples) - n_samples)))
    mics = np.array(range(len(live)) if ref_mic is None else [live.index(ref_mic)], np.int32)
    return Job(padded, mics, seed, method, plan, ref_mic, live, shape)


def _finite_samples(x: np.ndarray, dtype: np.dtype, label: str) -> np.ndarray:
    offset = (np.iinfo(x.dtype).max + 1) // 2 if x.dtype.kind == "u" else 0
    with np.errstate(over="ignore"):
        x = x.astype(dtype) - dtype.type(offset)
    try:
        checks.require_finite(x)
    except ValueError as error:
        if not label:
            raise
        checks.warn(f"{label}{error}")
        return np.zeros_like(x)
    return x


def live_channels(
    report: channels.ChannelReport, n_channels: int, ref_mic: int | None, label: str
) -> tuple[tuple[int, ...], int | None]:
    """The channels to separate from, and the reference among them."""
    live = tuple(channel for channel in range(n_channels) if channel not in report.dead)
    if report.silent:
        checks.warn(f"{label}the recording is silent, so its sources are too")
    if report.dead:
        message = f"{label}channel {', '.join(map(str, report.dead))} is dead (counting from 0)"
        if ref_mic in report.dead:
            ref_mic = live[0]
            message += f", so channel {ref_mic} is the reference"
        checks.warn(message)
    if report.one_signal:
        checks.warn(
            f"{label}the channels hold one signal, as when mono is saved as stereo: "
            "separation needs two microphones or more"
        )
    return (live if len(live) > 1 else tuple(range(n_channels))), ref_mic


def _sounding_reference(x: Array, ref_mic: int) -> Int[Array, ""]:
    """`ref_mic`, or the first live channel if it is dead. Traced code cannot drop channels."""
    size = abs(x).max(1)
    live = size > channels.DEAD_CHANNEL**0.5 * size.max()
    return jnp.where(live[ref_mic] | ~live.any(), ref_mic, jax.lax.argmax(live, 0, jnp.int32))
