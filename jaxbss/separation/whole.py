"""From a recording to its sources."""

from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxbss.catalogue import CATALOGUE
from jaxbss.core.algorithm import Algorithm
from jaxbss.kernels.arrays import Progress, jit_unless_numpy, namespace
from jaxbss.kernels.numerics import peak
from jaxbss.kernels.programs import compiled, is_traced, program
from jaxbss.notes import Note, warn_of
from jaxbss.options import Options
from jaxbss.separation import waveform
from jaxbss.separation.auto import procedure
from jaxbss.separation.devices import device_memory, on_accelerator
from jaxbss.separation.plan import Plan, rate_notes
from jaxbss.separation.preparation import as_seed, checked, prepare
from jaxbss.separation.waveform import Images, Losses, Mics, Samples, on_host
from jaxbss.signal.faults.scan import Scan
from jaxbss.threads import one_blas_thread

OFFSET_SHARE = 1e-3  # of a channel's power: a smaller DC offset does no harm


class _Fields(NamedTuple):
    sources: Float[Array, "sources *microphones samples"]
    plan: Plan
    weights: Float[Array, " frames"]
    losses: Float[Array, " n_iter"] | None
    ref_mic: Int[ArrayLike, "*sources"] | None


class Separation(_Fields):
    """The result of `separate_with_details`.

    Attributes:
        sources: what `separate` returns.
        plan: `plan.method`, `plan.n_sources`, `plan.n_iter`, and `plan.frames`, a tuple of the
            (n_fft, hop_length) pairs that were run. It is static, so the result can leave `jit`.
        weights: each frame's share in the result, (len(plan.frames),).
        losses: the objective after each iteration at the frame of most weight, or None.
        ref_mic: the channel that the sources are heard at; None for all. It is one channel for
            each source, (sources,), with "best", and by default if they differ or are traced.
        notes: a `Note` for each warning. They are no item of the tuple, so they stay behind when
            it passes through `jit` or `jax.tree.map`.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> jaxbss.separate_with_details(x, 16_000, method="auxiva").describe()
        'auxiva: 2 sources, frame 4096, hop 1024, 100 iterations'
    """

    notes: tuple[Note, ...] = ()

    def describe(self) -> str:
        """What was chosen, in one line."""
        plan = self.plan
        if len(plan.frames) == 1:
            frames = "frame {}, hop {}".format(*plan.frames[0])
        else:
            pairs = zip(plan.frames, np.asarray(self.weights), strict=True)
            frames = "frames " + " + ".join(f"{f.n_fft} ({weight:.0%})" for f, weight in pairs)
        return f"{plan.method}: {plan.n_sources} sources, {frames}, {plan.n_iter} iterations"


jax.tree_util.register_static(Plan)


def noted(result: Separation, notes: tuple[Note, ...]) -> Separation:
    result.notes = notes
    return result


def separate(
    x: Float[ArrayLike, "channels samples"],
    sample_rate: float,
    *,
    method: str | Algorithm = "auto",
    n_sources: int | None = None,
    n_iter: int | None = None,
    n_fft: int | None = None,
    hop_length: int | None = None,
    n_basis: int | None = None,
    ref_mic: int | Literal["auto", "best"] | None = "auto",
    seed: Int[ArrayLike, ""] = 0,
    order: Literal["loudest-first", "model"] = "loudest-first",
) -> Float[Array, "sources *microphones samples"]:
    """Separate a recording into its sources. Works under `jit`, `vmap` and `grad`.

    Args:
        x: the recording, (channels, samples), with two channels or more.
        sample_rate: in hertz. It only sets the default frames.
        method: "auto", a name such as "m-ilrma", or any `Algorithm`, such as `m_ilrma(gamma=0.1)`.
            For one that holds an array for each bin, also give `n_fft`.
        n_sources: by default, the number of channels.
        n_iter: by default 100; fewer for "auto", and with more sources than channels.
        n_fft: the frame in samples. By default "auto" tries several, and the others take about
            256 ms: 128 ms with more sources than channels, and less for a short clip.
        hop_length: by default, a quarter of the frame.
        n_basis: the number of NMF bases per source.
        ref_mic: the channel that the sources are heard at; "best" for each source at the
            channel of which it has the largest share; or None for every channel. "auto" is
            channel 0, but a source which that barely hears, as in a call, is given at its best.
        seed: of the random start.
        order: "model" keeps the sources in the method's own order, for one that knows which is
            which. "auto" has none, nor has a demixing method with fewer sources than channels.

    Returns:
        (sources, samples), or (sources, channels, samples) if `ref_mic` is None. They have the
        input's length and level and no delay. They add up to the input, unless they are given at
        different channels.

    Raises:
        ValueError: for a wrong shape or option, a NaN, or a size past the limits.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> y = jaxbss.separate(x, 16_000, method="auxiva")
        >>> np.allclose(y.sum(0), x[0], atol=1e-4)
        True
    """
    options = Options(method, n_sources, n_iter, n_fft, hop_length, n_basis, ref_mic, seed, order)
    result = _separate(x, sample_rate, options)
    warn_of(result.notes)
    return result.sources


def separate_with_details(
    x: Float[ArrayLike, "channels samples"],
    sample_rate: float,
    *,
    progress: Progress | None = None,
    with_losses: bool = False,
    **options: Any,
) -> Separation:
    """As `separate`, with the same options, and also say what was chosen.

    Args:
        x: the recording, (channels, samples).
        sample_rate: in hertz.
        progress: called with the fraction done, between compiled stages.
        with_losses: also record the objective after each iteration.
        **options: those of `separate`.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> jaxbss.separate_with_details(x, 16_000, method="auxiva").plan.frames
        (Frame(n_fft=4096, hop_length=1024),)
    """
    result = _separate(x, sample_rate, Options.of(options), with_losses, progress)
    warn_of(result.notes)
    return result


def _separate(
    x: Samples,
    sample_rate: float,
    options: Options,
    with_losses: bool = False,
    progress: Progress | None = None,
) -> Separation:
    if not isinstance(x, jax.core.Tracer) or progress:
        result = separate_whole(x, sample_rate, options, with_losses, progress)
        return noted(result._replace(sources=jax.device_put(result.sources)), result.notes)
    # Under `vmap` or `grad` alone, every operation would leave a program for every length.
    checked(x, sample_rate, options)
    algo = options.method if isinstance(options.method, Algorithm) else None
    fixed = options._replace(method=None if algo else options.method, seed=0)
    result = _as_one_program(x, algo, as_seed(options.seed), sample_rate, fixed, with_losses)
    return noted(result, rate_notes(sample_rate))


@compiled("sample_rate", "fixed", "with_losses")
def _as_one_program(
    x: Array, algo: Any, seed: Array, sample_rate: float, fixed: Options, with_losses: bool
) -> Separation:
    options = fixed._replace(method=algo or fixed.method, seed=seed)
    return separate_whole(x, sample_rate, options, with_losses)


@one_blas_thread()
def separate_whole(
    x: Samples,
    sample_rate: float,
    options: Options,
    with_losses: bool = False,
    progress: Progress | None = None,
    keep_length: bool = False,
    scan: Scan | None = None,
) -> Separation:
    """`separate_with_details`, with no warnings, and sources that are NumPy's unless traced.

    `keep_length` plans as if gaps held sound.
    """
    job = prepare(x, sample_rate, options, keep_length=keep_length, scan=scan)
    plan = job.plan._replace(with_losses=with_losses)
    images, weights, losses = execute(job.x, job.mics, job.seed, job.algo, plan, progress)
    sources, ref_mic = job.restore(images)
    return noted(Separation(sources, job.plan, weights, losses, ref_mic), job.notes)


def execute(
    x: Samples,
    mics: Mics,
    seed: Int[Any, ""],
    algo: Algorithm | None,
    plan: Plan,
    progress: Progress | None = None,
) -> tuple[Images, Float[Array, " frames"], Losses]:
    """The pure part of a separation, by `algo` or else by `auto`.

    It gives the images in the model's order, each frame's weight, and the losses. An accelerator
    with room for it runs it as one program, and so reports no progress before its end.
    """
    if on_accelerator() and plan.memory <= device_memory() and not is_traced((x, mics, seed, algo)):
        images, weights, losses = on_host(_on_device(x, mics, seed, algo, plan))
    else:
        images, weights, losses = in_stages(x, mics, seed, algo, plan, progress)
    is_users = algo is not None and algo.name not in CATALOGUE
    if is_users and not is_traced(images) and not np.isfinite(images).all():
        raise ValueError(
            f"the method {plan.method} gave values that are not finite: find the iteration with "
            "run_with_records, or the operation with jax.debug_nans"
        )
    if progress is not None:
        progress(1.0)
    return images, weights, losses


def in_stages(
    x: Samples,
    mics: Mics,
    seed: Int[Any, ""],
    algo: Algorithm | None,
    plan: Plan,
    progress: Progress | None = None,
) -> tuple[Images, Float[Array, " frames"], Losses]:
    """`execute`, with NumPy around the programs unless it is traced. No length compiles `auto`."""
    scaled, offset, level = _enter(x)
    # What `jax.random.key(seed)` gives, but it would compile a program.
    key = jax.random.wrap_key_data(namespace(seed).stack([seed - seed, seed]), impl="threefry2x32")
    if algo is None:
        images, weights, losses = procedure.separate(scaled, key, mics, plan, progress)
    else:
        images, losses = waveform.apply(algo, scaled, key, mics, plan.frames[0], plan, progress)
        weights = jax.device_put(np.ones(1, scaled.dtype))
    return (on_host(images) + offset[mics][None] / len(images)) * level, weights, losses


_on_device = program("plan")(in_stages)


@jit_unless_numpy()
def _enter(x: Array) -> tuple[Array, Array, Array]:
    """The recording at a peak of 1 and less any DC offset; that offset; and its level."""
    xp, level = namespace(x), peak(x)
    x = x / level
    # Its steps at the ends would outweigh the sources. Digital silence has no offset.
    sound = (x != 0).any(0, keepdims=True)
    count = xp.maximum(sound.sum(dtype=x.dtype), 1)
    mean, power = (x.sum(1, keepdims=True) / count, (x**2).sum(1, keepdims=True) / count)
    offset = xp.where(sound & (mean**2 > OFFSET_SHARE * power), mean, 0)
    return x - offset, offset, level
