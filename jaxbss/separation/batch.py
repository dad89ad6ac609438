"""Many recordings at once: few compiled programs, bounded memory, every local device."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxbss.core.algorithm import Algorithm
from jaxbss.kernels.programs import compiled
from jaxbss.notes import errors_about, warn_of
from jaxbss.options import Options, require_count
from jaxbss.separation.plan import Plan
from jaxbss.separation.preparation import Prepared, prepare
from jaxbss.separation.whole import execute
from jaxbss.threads import one_blas_thread

MOST_PER_DEVICE = 64


def separate_batch(
    recordings: Iterable[Float[ArrayLike, "channels samples"]],
    sample_rate: float,
    *,
    memory_budget: int = 2**31,
    **options: Any,
) -> list[Float[Array, "sources *microphones samples"]]:
    """Separate recordings of any lengths, each as `separate` would alone.

    Recordings of similar length share one compiled program, and the work is spread over all
    local devices. A recording with a NaN in it gives zeros and a warning, and spoils no other.

    Args:
        recordings: arrays of (channels, samples).
        sample_rate: in hertz, the same for all.
        memory_budget: the bytes of working memory to use on each device. One recording always
            runs, even if it needs more.
        **options: those of `separate`.

    Returns:
        A list with `separate`'s result for each recording, in order.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> results = jaxbss.separate_batch([x, x[:, :-999]], 16_000, method="auxiva")
        >>> results[0].shape[1] - results[1].shape[1]
        999
    """
    require_count("memory_budget", memory_budget)
    devices, chosen = tuple(jax.local_devices()), Options.of(options)
    results: dict[int, Array] = {}
    jobs = (_prepare(index, x, sample_rate, chosen) for index, x in enumerate(recordings))
    for group in _groups(jobs, partial(_group_size, devices, memory_budget)):
        images = _separate_group(list(group.values()), devices)
        for (index, job), y in zip(group.items(), images, strict=False):
            results[index], _ = job.restore(y)
            warn_of(job.notes, f"recording {index}: ")
    return [results[index] for index in range(len(results))]


def map_mixtures(function: Callable[..., Any], *stacked: Any) -> Any:
    """Map `function` over the leading axis of its arguments, in the fast way for the device.

    That is `jax.vmap` on an accelerator. On a CPU it is a compiled loop, since one mixture fits
    the cache and a batch does not. It can be used inside `jit` and `grad`.

    Example:
        >>> x = np.stack([jaxbss.demo_recording().mixture] * 3)
        >>> jaxbss.map_mixtures(lambda x: jaxbss.stft(x, 1024, 512), x).shape[:3]
        (3, 2, 513)
    """
    if jax.default_backend() == "cpu":
        # A new `jit` for each call, whose program is freed with it. That of a bare loop would stay.
        return jax.jit(partial(jax.lax.map, lambda arguments: function(*arguments)))(stacked)
    return jax.vmap(function)(*stacked)


@one_blas_thread()
def _prepare(index: int, x: ArrayLike, sample_rate: float, options: Options) -> Prepared:
    if isinstance(x, jax.core.Tracer):
        raise ValueError("separate_batch cannot be traced: inside jit, use vmap over separate")
    with errors_about(f"recording {index}"):
        return prepare(x, sample_rate, options, in_batch=True)


def _group_size(devices: tuple[Any, ...], memory_budget: int, job: Prepared) -> int:
    """On a CPU, a device takes one recording at a time, which is both fastest and smallest."""
    fitting = min(max(memory_budget // job.plan.memory, 1), MOST_PER_DEVICE)
    per_device = 1 << (fitting.bit_length() - 1)
    return len(devices) * (1 if devices[0].platform == "cpu" else per_device)


def _groups(
    jobs: Iterable[Prepared], size: Callable[[Prepared], int]
) -> Iterator[dict[int, Prepared]]:
    """Recordings that can share a program, by index, as soon as there are enough of them."""
    waiting: dict[Any, dict[int, Prepared]] = defaultdict(dict)
    for index, job in enumerate(jobs):
        kind = (job.plan, job.x.shape, job.x.dtype, len(job.mics))
        waiting[kind][index] = job
        if len(waiting[kind]) == size(job):
            yield waiting.pop(kind)
    yield from waiting.values()


@one_blas_thread()
def _separate_group(jobs: list[Prepared], devices: tuple[Any, ...]) -> Iterable[Any]:
    first = jobs[0]
    if len(jobs) == 1:
        return [execute(first.x, first.mics, first.seed, first.algo, first.plan)[0]]
    # A last, short group is filled up to a power of two per device, to limit the programs.
    per_device = 1 << (-(-len(jobs) // len(devices)) - 1).bit_length()
    filled = jobs + [first] * (per_device * len(devices) - len(jobs))
    x, mics = np.stack([job.x for job in filled]), np.stack([job.mics for job in filled])
    mesh = Mesh(np.array(devices), ("batch",))
    with jax.set_mesh(mesh):  # in place of any that the caller has set
        return np.asarray(_sharded(x, mics, first.seed, first.algo, first.plan, mesh))


@compiled("plan", "mesh")
def _sharded(
    x: Float[Any, "recordings channels samples"],
    mics: Int[Any, "recordings microphones"],
    seed: Array,
    algo: Algorithm | None,
    plan: Plan,
    mesh: Mesh,
) -> Array:
    def on_device(x: Array, mics: Array, seed: Array, algo: Algorithm | None) -> Array:
        return map_mixtures(partial(execute, seed=seed, algo=algo, plan=plan), x, mics)[0]

    split, whole = PartitionSpec("batch"), PartitionSpec()
    specs = (split, split, whole, whole)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(x, mics, seed, algo)
