"""The boundary of a separation: what is checked, mended and padded before it, and undone after."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbss.core.algorithm import Algorithm
from jaxbss.core.recipes import build
from jaxbss.kernels.arrays import namespace
from jaxbss.kernels.lengths import as_array
from jaxbss.kernels.numerics import pad_last, peak, zero_unless_finite
from jaxbss.kernels.programs import is_traced
from jaxbss.notes import Channels, Message, Note
from jaxbss.options import Options
from jaxbss.separation import plan as planning
from jaxbss.separation.devices import on_accelerator
from jaxbss.separation.dropouts import Cuts, IsLive, lasting_channels, live_samples, within_lines
from jaxbss.separation.plan import Plan, rate_notes
from jaxbss.separation.reference import Reference, lines_in, reference_of, traced_reference
from jaxbss.separation.waveform import MISFITS, Images, Mics, Samples
from jaxbss.signal.checks import require_finite, require_waveform
from jaxbss.signal.faults.scan import Scan, scan_channels
from jaxbss.signal.frames import padded_length
from jaxbss.signal.readers import InMemory, as_float

TRIAL_FRAMES = 128  # any number would do, and one number is traced once


class Layout(NamedTuple):
    """The channels that a recording is separated from. Lines and `is_live` count among them."""

    live: list[int]
    reference: Reference
    is_live: IsLive | None


class Prepared(NamedTuple):
    """A recording as a method takes it. Arrays are NumPy's, unless they are traced."""

    x: Float[Any, "live_channels padded_samples"]
    seed: Int[Any, ""]
    algo: Algorithm | None  # None for "auto"
    plan: Plan
    layout: Layout
    cuts: Cuts
    shape: tuple[int, int]  # the sources and channels that the caller expects
    order: str
    notes: tuple[Note, ...]

    @property
    def mics(self) -> Mics:
        """The rows of `x` to hear the sources at."""
        live, channel = self.layout.live, self.layout.reference.ref_mic
        if channel is None:
            return np.arange(len(live), dtype=np.int32)
        return channel[None] if is_traced(channel) else np.array([live.index(channel)], np.int32)

    def restore(self, images: Images) -> tuple[Any, Any]:
        """The sources and where they are heard. Dead channels and their sources are zeros."""
        xp, (n_sources, n_channels), x = namespace(images), self.shape, self.cuts.x
        live, reference, is_live = self.layout
        out, ref_mic = self.cuts.reopened(images, self.mics), reference.channel
        if reference.rule:
            channels = xp.asarray(live, np.int32)
            mics = reference.chosen_for(out, x, channels == ref_mic, self.plan.sample_rate)
            out = reference.heard(out, mics, is_live)
        elif ref_mic is not None:
            out = out[:, 0]
        elif len(live) < n_channels:
            rows = [live.index(channel) if channel in live else -1 for channel in range(n_channels)]
            out = xp.pad(out, ((0, 0), (0, 1), (0, 0)))[:, np.array(rows)]

        order, surplus = np.arange(len(out), dtype=np.int32), n_sources - len(out)
        if self.order == "loudest-first":
            loudness = (out / peak(x)).var(-1).reshape(len(out), -1).sum(1)
            order = xp.argsort(-loudness, stable=True)
        if reference.rule:
            ref_mic = reference.reported(xp.pad(channels[mics[order]], (0, surplus), "edge"))
        out = xp.pad(out[order], [(0, surplus)] + [(0, 0)] * (out.ndim - 1))
        return as_array(np.ascontiguousarray(out)) if xp is np else out, ref_mic


def checked(x: Any, sample_rate: float, options: Options) -> Plan:
    """Refuse what shapes and options alone can show to be wrong."""
    require_waveform(x)
    return planning.plan(len(x), x.shape[1], sample_rate, options)


def as_seed(seed: Any) -> Int[Any, ""]:
    return (seed if is_traced(seed) else np.asarray(seed)).astype(np.uint32)


def prepare(
    x: Any,
    sample_rate: float,
    options: Options,
    *,
    in_batch: bool = False,
    keep_length: bool = False,
    scan: Scan | None = None,
) -> Prepared:
    """Refuse or prepare a recording. In a batch, NaN gives zeros."""
    x = x if hasattr(x, "dtype") and isinstance(x.dtype, np.dtype) else np.asarray(x)
    plan, notes = checked(x, sample_rate, options), rate_notes(sample_rate)
    shape = plan.n_sources, len(x)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if x.dtype == np.float64 else np.float32)
    if is_traced(x):
        x = zero_unless_finite(x.astype(dtype))
        reference = traced_reference(x, options.ref_mic)
        is_live = live_samples(x, sample_rate) if reference.rule else None
        layout = Layout(list(range(len(x))), reference, is_live)
    else:
        x = as_float(np.asarray(x), dtype)
        try:
            require_finite(x)
        except ValueError as error:
            if not in_batch:
                raise
            x, notes = np.zeros_like(x), (*notes, Note("not-finite", str(error)))
        # Where the length is kept, `x` is a block of a recording that was examined as a whole.
        scan = scan or scan_channels(InMemory(x, sample_rate), whole=x, examine=not keep_length)
        reference, found = reference_of(scan, options.ref_mic)
        layout = _sorted_out(x, scan, reference, options.method, plan)
        x, notes = x[layout.live], notes + found

    cuts = Cuts.of(x, sample_rate, layout.is_live)
    x, may_shorten = cuts.closed(), not (is_traced(x) or keep_length)
    if may_shorten and cuts.kept is not None and cuts.kept.sum() >= plan.frames[0].n_fft:
        x = x[:, : cuts.kept.sum()]
    n_sources = _sources_in(len(x), *shape)
    algo = _algorithm(options.method, plan, n_sources)
    ref_mic = None if reference.ref_mic is None else 0
    method = algo if isinstance(options.method, Algorithm) else plan.method
    settled = options._replace(method=method, n_sources=n_sources, ref_mic=ref_mic)
    plan = planning.plan(len(x), x.shape[1], sample_rate, settled)
    x, plan = (x, plan) if is_traced(x) or not _may_pad(algo) else padded(x, plan)
    return Prepared(x, as_seed(options.seed), algo, plan, layout, cuts, shape, options.order, notes)


def padded(x: Samples, plan: Plan) -> tuple[Samples, Plan]:
    """At a length that shares its program: one of four an octave.

    An accelerator's program holds all of `auto`, which is slow to compile. Its tiles do not grow
    with padding, so there it has one length an octave.
    """
    length = padded_length(x.shape[1])
    if on_accelerator() and plan.tile is not None:
        length = 1 << (length - 1).bit_length()
        plan = plan._replace(memory=planning.memory_at_once(len(x), length, plan))
    return pad_last(x, 0, length - x.shape[1]), plan


def _may_pad(algo: Algorithm | None) -> bool:
    """A user's prior or spatial model may tie frames together, and silent ones would pull on it."""
    if algo is None:
        return True
    prior = getattr(algo.source, "prior", None)
    is_safe = algo.spatial.whitened or algo.spatial.ignores_silence
    return is_safe and getattr(prior, "ignores_silence", True)


def _sources_in(n_live: int, n_sources: int, n_channels: int) -> int:
    """The sources that the dead channels would have paid for become zeros."""
    return n_sources if n_sources > n_channels else min(n_sources, n_live)


def _algorithm(method: Any, plan: Plan, n_sources: int) -> Algorithm | None:
    if isinstance(method, Algorithm):
        return dataclasses.replace(method, n_sources=n_sources)
    bases = {} if plan.n_basis is None else {"n_basis": plan.n_basis}
    return None if plan.method == "auto" else build(plan.method, n_sources=n_sources, **bases)


def _sorted_out(x: Samples, scan: Scan, reference: Reference, method: Any, plan: Plan) -> Layout:
    """Without the dead channels; and without those that drop out for long, if they can go."""

    def among(live: list[int]) -> Layout:
        is_live = live_samples(x[live], plan.sample_rate)
        if is_live is None and not reference.rule:
            return Layout(live, reference, None)
        lines = lines_in(InMemory(x, plan.sample_rate), scan, live)
        is_live = None if is_live is None else within_lines(is_live, lines)
        return Layout(live, reference._replace(lines=lines), is_live)

    def needs_more(n_live: int) -> bool:
        may = isinstance(method, Algorithm) and n_live < len(x)
        return may and not _runs(method, plan, x, n_live) and _runs(method, plan, x, len(x))

    if needs_more(len(scan.live)):
        cause = f" is dead, and the method is made for all {len(x)} channels"
        cure = "leave that channel out of the recording and of the method's own arrays"
        raise ValueError(Message("channel ", Channels(scan.report.dead), f"{cause}: {cure}"))
    live, _, is_live = layout = among(scan.live)
    if is_live is None or reference.channel is None:
        return layout
    rows = lasting_channels(
        is_live, plan.n_sources, live.index(reference.channel), plan.sample_rate
    )
    is_whole = len(rows) == len(live) or needs_more(len(rows))
    return layout if is_whole else among([live[row] for row in rows])


def _runs(algo: Algorithm, plan: Plan, x: Samples, n_live: int) -> bool:
    """Whether its shapes suit so many channels. Only a trial shows the arrays inside a function."""
    algo = dataclasses.replace(algo, n_sources=_sources_in(n_live, plan.n_sources, len(x)))
    shape = n_live, plan.frames[0].n_fft // 2 + 1, TRIAL_FRAMES
    X = jax.ShapeDtypeStruct(shape, np.result_type(x.dtype, np.complex64))
    try:
        jax.eval_shape(lambda X: algo.step(algo.init(X, jax.random.key(0)), X), X)
    except MISFITS:
        return False
    return True
