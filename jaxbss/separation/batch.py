"""Many recordings at once: few compiled programs, bounded memory, every local device."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, pairwise
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxbss.core.algorithm import Algorithm
from jaxbss.kernels.arrays import pipelined
from jaxbss.kernels.programs import compiled
from jaxbss.notes import Note, errors_about, warn_of
from jaxbss.options import Options, require_count
from jaxbss.separation.devices import device_memory, on_accelerator
from jaxbss.separation.plan import Plan
from jaxbss.separation.preparation import Prepared, checked, prepare
from jaxbss.separation.waveform import Images, Samples, on_host
from jaxbss.separation.whole import execute
from jaxbss.threads import one_blas_thread

MOST_PER_DEVICE = 64

Group = dict[int, Prepared]  # by their places in the batch


def separate_batch(
    recordings: Iterable[Float[ArrayLike, "channels samples"]],
    sample_rate: float,
    *,
    memory_budget: int | None = None,
    **options: Any,
) -> list[Float[Array, "sources *microphones samples"]]:
    """Separate recordings of any lengths, each as `separate` would alone.

    Recordings of similar length share one compiled program, and the work is spread over all
    local devices. A recording with a NaN in it gives zeros and a warning, and spoils no other.

    Args:
        recordings: arrays of (channels, samples).
        sample_rate: in hertz, the same for all.
        memory_budget: the bytes of working memory to use on each device: by default, half of
            what JAX may use there. One recording always runs, even if it needs more.
        **options: those of `separate`.

    Returns:
        A list with `separate`'s result for each recording, in order.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> results = jaxbss.separate_batch([x, x[:, :-999]], 16_000, method="auxiva")
        >>> results[0].shape[1] - results[1].shape[1]
        999
    """
    budget = device_memory() // 2 if memory_budget is None else memory_budget
    require_count("memory_budget", budget)
    devices, chosen = tuple(jax.local_devices()), Options.of(options)
    # Other threads check the next recordings and finish the last ones, while the device works.
    taken = (_taken(index, x, sample_rate, chosen) for index, x in enumerate(recordings))
    jobs = pipelined(partial(_prepare, sample_rate, chosen), enumerate(taken))
    groups = _groups(jobs, partial(_group_size, len(devices), budget))
    results: dict[int, Array] = {}
    with one_blas_thread():
        for index, sources, notes in pipelined(_finish, _separated(groups, devices)):
            results[index] = jax.device_put(sources)
            warn_of(notes, f"recording {index}: ")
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
    if not on_accelerator():
        # A new `jit` for each call, whose program is freed with it. That of a bare loop would stay.
        return jax.jit(partial(jax.lax.map, lambda arguments: function(*arguments)))(stacked)
    return jax.vmap(function)(*stacked)


def _taken(index: int, x: Any, sample_rate: float, options: Options) -> Samples:
    """A copy, since an iterator may fill the same array again before a thread has read it."""
    if isinstance(x, jax.core.Tracer):
        raise ValueError("separate_batch cannot be traced: inside jit, use vmap over separate")
    with errors_about(f"recording {index}"):
        checked(x := np.asarray(x), sample_rate, options)
    return np.array(x)


def _prepare(sample_rate: float, options: Options, numbered: tuple[int, Samples]) -> Prepared:
    index, x = numbered
    with errors_about(f"recording {index}"):
        return prepare(x, sample_rate, options, in_batch=True)


def _finish(separated: tuple[int, Prepared, Images]) -> tuple[int, np.ndarray, tuple[Note, ...]]:
    index, job, images = separated
    return index, job.restore(images)[0], job.notes


def _group_size(n_devices: int, memory_budget: int, job: Prepared) -> int:
    """On a CPU, a device takes one recording at a time, which is both fastest and smallest."""
    if not on_accelerator():
        return n_devices
    fitting = min(max(memory_budget // job.plan.memory, 1), MOST_PER_DEVICE)
    return n_devices << (fitting.bit_length() - 1)


def _groups(jobs: Iterable[Prepared], size: Callable[[Prepared], int]) -> Iterator[Group]:
    """Recordings that can share a program, as soon as there are enough of them."""
    waiting: dict[Any, Group] = defaultdict(dict)
    for index, job in enumerate(jobs):
        kind = (job.plan, job.x.shape, job.x.dtype, len(job.mics))
        waiting[kind][index] = job
        if len(waiting[kind]) == size(job):
            yield waiting.pop(kind)
    yield from waiting.values()


def _separated(
    groups: Iterable[Group], devices: tuple[Any, ...]
) -> Iterator[tuple[int, Prepared, Images]]:
    """A group's images are fetched only once the next group is on its way."""
    started = ((group, _start(list(group.values()), devices)) for group in groups)
    for (group, images), _ in pairwise(chain(started, [(Group(), None)])):
        yield from zip(group, group.values(), on_host(images), strict=False)


@one_blas_thread()
def _start(jobs: list[Prepared], devices: tuple[Any, ...]) -> Any:
    first = jobs[0]
    if len(jobs) == 1:
        return [execute(first.x, first.mics, first.seed, first.algo, first.plan)[0]]
    # A last, short group is filled up to a power of two per device, to limit the programs.
    per_device = 1 << (-(-len(jobs) // len(devices)) - 1).bit_length()
    filled = jobs + [first] * (per_device * len(devices) - len(jobs))
    x, mics = np.stack([job.x for job in filled]), np.stack([job.mics for job in filled])
    mesh = Mesh(np.array(devices), ("batch",))
    with jax.set_mesh(mesh):  # in place of any that the caller has set
        return _sharded(x, mics, first.seed, first.algo, first.plan, mesh)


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
