"""Find which rows are missing, make them here or on a cluster, and store them as they come."""

import inspect
import math
import re
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sized
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxbss import __version__, catalogue
from jaxbss.core.algorithm import Algorithm
from jaxbss.datasets import Example
from jaxbss.evaluation import table
from jaxbss.evaluation.fingerprints import digest
from jaxbss.evaluation.table import Row
from jaxbss.metrics.scores import bss_pairs, checked, paired, si_sdr_pairs
from jaxbss.notes import SeparationWarning
from jaxbss.options import Options, require_count, require_seed
from jaxbss.separation.batch import MOST_PER_DEVICE, separate_batch

if TYPE_CHECKING:
    import pandas as pd

BATCH_BYTES = 2**29  # of audio. One batch is at work, and the next is being read
LENGTHS_PER_BATCH = 4  # an accelerator's batch fills this many groups of similar length
ABOUT_RECORDING = re.compile(r"^recording (\d+): ")

Metrics = Mapping[str, Callable[[np.ndarray, np.ndarray, float], Any]]


class Run(NamedTuple):
    """One method on one example with one seed. It gives a row for each source."""

    example: Example
    method: str
    seed: int
    fingerprint: str

    def rows(self, cells: Iterable[Mapping[str, Any]]) -> list[Row]:
        names = {"example": self.example.name, "method": self.method, "seed": self.seed}
        return [
            table.new_row(self.fingerprint, {**one, **names, "source": source})
            for source, one in enumerate(cells)
        ]

    def failed(self, error: BaseException) -> list[Row]:
        return self.rows([{"error": _cause(error)}] * len(self.example.references))


def evaluate(
    data: Iterable[Example],
    methods: Mapping[str, Any],
    *,
    seeds: Iterable[int] = (0,),
    metrics: Metrics | None = None,
    output: str | PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | Callable[[int], None] = True,
) -> "pd.DataFrame":
    """Run every method on every example with every seed, and score the results.

    Args:
        data: any iterable of examples. A thread reads it, one batch ahead of the work.
        methods: by name, a dictionary of `separate`'s options, or its `method` alone; or a
            function `(mixture, sample_rate) -> sources`, which gets `seed` if it has that
            parameter. `ref_mic` is 0 by default, and `n_sources` the number of references.
        seeds: of the random starts.
        metrics: by name, further scores `(reference, estimate, sample_rate) -> number`.
        output: a CSV file that takes each row when it is finished. Rows that it holds are used
            again, unless they failed, or their audio, method or metrics have changed.
        client: a `distributed.Client`, whose workers then do the work.
        batch_size: the examples that are separated together. By default it suits this
            machine's devices.
        progress: whether a terminal shows a bar; or a function of the number of examples done.

    Returns:
        A row for each `example`, `method`, `seed` and `source`. It has `sdr`, `sir`, `sar` and
        `si_sdr` in dB, each with its gain over the mixture as in `sdr_improvement`, and the
        further scores. All are for the estimate that `bss_eval` pairs with the source. `error`
        says why a score is NaN, and `warnings` what the separation noticed; or they are "".

    Example:
        >>> demo = jaxbss.demo_recording()
        >>> data = [jaxbss.Example("demo", demo.mixture, demo.images[:, 0], 16_000)]
        >>> scores = jaxbss.evaluate(data, {"iva": {"method": "auxiva"}})
        >>> len(scores), bool(scores.sdr_improvement.mean() > 3)
        (2, True)
    """
    metrics, seeds = dict(metrics or {}), list(seeds)
    _require_usable(methods, seeds, metrics)
    methods = {name: _as_method(method) for name, method in methods.items()}
    versions = {name: digest([one, metrics, __version__]) for name, one in methods.items()}
    devices = jax.local_devices()
    per_device = 1 if devices[0].platform == "cpu" else LENGTHS_PER_BATCH * MOST_PER_DEVICE
    size = per_device * len(devices) if batch_size is None else batch_size
    require_count("batch_size", size)
    store = table.Store(None if output is None else Path(output), metrics)
    results: dict[str, list[Row]] = {}  # by fingerprint, in the order of the table

    def missing(advance: Callable[[], None]) -> Iterator[list[Run]]:
        """The runs of each example that the file lacks."""
        for example, audio in _read_ahead(data, size):
            runs = []
            for method, seed in ((method, int(seed)) for method in methods for seed in seeds):
                names, version = [example.name, method, seed], [audio, versions[method]]
                run = Run(example, method, seed, f"x{digest(names)}-{digest(version)}")
                stored = store.finished(run.fingerprint, len(example.references))
                results[run.fingerprint] = []
                if stored:
                    keep(run, stored, advance)
                else:
                    runs.append(run)
            yield runs

    def keep(run: Run, rows: list[Row], advance: Callable[[], None]) -> None:
        # The names are the caller's own, however the file spells them.
        names = {"example": run.example.name, "method": run.method}
        results[run.fingerprint] = [row | names for row in rows]
        advance()

    total = len(data) if isinstance(data, Sized) else None
    with closing(store), _shown(progress, total, len(methods) * len(seeds)) as advance:
        batches = _batches(missing(advance), size)
        if client is None:
            finished = (done for runs in batches for done in _work(runs, methods, metrics))
        else:
            finished = _on_cluster(client, batches, methods, metrics)
        with closing(finished):
            for run, rows in finished:
                store.add(rows)
                keep(run, rows, advance)
    if not results:
        raise ValueError("data has no examples: if it is a generator, it may have been used up")
    return table.as_frame((row for rows in results.values() for row in rows), list(metrics))


def _require_usable(methods: Any, seeds: list[int], metrics: Metrics) -> None:
    if not isinstance(methods, Mapping) or not methods or {*map(type, methods)} != {str}:
        raise ValueError('methods must be a dictionary by name, as {"iva": {"method": "auxiva"}}')
    for seed in seeds:
        require_seed(seed)
    if not seeds or len({*map(int, seeds)}) < len(seeds):
        raise ValueError(f"seeds must be one or more different numbers, but got {seeds}")
    for name, metric in metrics.items():
        is_word = isinstance(name, str) and re.fullmatch(r"\w([^\n\r]*\S)?", name)
        if not is_word or "_".join(name.lower().split()) in table.COLUMNS:
            raise ValueError(f"rename the metric {name!r}: a name is new, and starts with a letter")
        if not callable(metric):
            raise ValueError(f"make {name!r} a function of (reference, estimate, sample_rate)")


def _as_method(method: Any) -> Any:
    """A function, or options. Misspelt ones are refused here, since they would fail everywhere."""
    if isinstance(method, str | Algorithm):
        method = {"method": method}
    if callable(method):
        return method
    if not isinstance(method, Mapping) or "seed" in method:
        raise ValueError(
            "a method is a function of (mixture, sample_rate), or options of separate other than "
            f"seed, which seeds gives; but got {method!r}"
        )
    if not isinstance(name := Options.of(method).method, Algorithm):
        catalogue.method_name(name)
    if method.get("ref_mic", 0) is None:
        raise ValueError("evaluate scores one channel: leave out ref_mic, or use bss_eval_images")
    return dict(sorted({"ref_mic": 0, **method}.items()))


def _read_ahead(data: Iterable[Example], depth: int) -> Iterator[tuple[Example, str]]:
    """Each example, checked, with a hash of its audio."""
    examples, names, end = iter(data), set(), object()

    def read() -> tuple[Example, str] | None:
        if (given := next(examples, end)) is end:
            return None
        name, x, references, rate = Example(*given)  # type: ignore[misc]
        # Copies, since a loader may fill one buffer again and again.
        name, x, references = str(name), np.array(x, order="C"), np.array(references, order="C")
        if not (x.ndim == references.ndim == 2 and x.shape[1] == references.shape[1] > len(x) > 0):
            raise ValueError(
                f"example {name!r}: expected a mixture of (channels, samples) and references of "
                f"(sources, samples) with one length, got {x.shape} and {references.shape}"
            )
        if name in names or not len(references):
            raise ValueError(f"example {name!r}: each needs a name of its own, and a reference")
        names.add(name)
        audio = [(one.shape, one.dtype.str, one.tobytes()) for one in (x, references)]
        return Example(name, x, references, rate), digest([audio, float(rate)])

    with ThreadPoolExecutor(1) as reader:
        ahead = deque([reader.submit(read)])
        while found := ahead.popleft().result():
            while len(ahead) < min(depth, 1 + BATCH_BYTES // _size(found[0])):
                ahead.append(reader.submit(read))
            yield found


def _size(example: Example) -> int:
    return example.mixture.nbytes + example.references.nbytes


def _batches(examples: Iterable[list[Run]], size: int) -> Iterator[list[Run]]:
    batch, sizes = [], []
    for runs in filter(None, examples):
        batch += runs
        sizes.append(_size(runs[0].example))
        if len(sizes) == size or sum(sizes) > BATCH_BYTES:
            yield batch
            batch, sizes = [], []
    if batch:
        yield batch


def _work(runs: list[Run], methods: Mapping[str, Any], metrics: Metrics) -> Iterator[Any]:
    """Each run with its rows. Runs that differ only in their audio are separated together."""
    groups = defaultdict(list)
    for run in runs:
        kind = run.method, run.seed, run.example.sample_rate, len(run.example.references)
        groups[run.fingerprint if callable(methods[run.method]) else kind].append(run)
    for group in groups.values():
        method = methods[group[0].method]
        for run, (sources, notes) in zip(group, _separated(group, method), strict=True):
            try:
                if isinstance(sources, Exception):
                    raise sources
                mic = 0 if callable(method) else method["ref_mic"]
                cells = _scores(run.example, sources, 0 if isinstance(mic, str) else mic, metrics)
                rows = run.rows(one | {"warnings": notes} for one in cells)
            except Exception as error:
                rows = run.failed(error)
            yield run, rows


def _separated(runs: list[Run], method: Any) -> list[tuple[Any, str]]:
    """Each run's sources or its error, and its warnings."""
    (_, x, references, rate), _, seed, _ = runs[0]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SeparationWarning)
            if callable(method):
                seeded = {"seed": seed} if "seed" in inspect.signature(method).parameters else {}
                results = [np.asarray(method(x.copy(), rate, **seeded))]
            else:
                # A lone reference is a target among other sounds, whose number we do not know.
                is_open = len(references) == 1 or getattr(method.get("method"), "n_sources", None)
                options = {"n_sources": None if is_open else len(references), **method}
                mixtures = [run.example.mixture for run in runs]
                results = jax.device_get(separate_batch(mixtures, rate, seed=seed, **options))
    except Exception as error:
        if len(runs) == 1:
            return [(error, "")]
        return [result for run in runs for result in _separated([run], method)]
    notes = defaultdict(list)
    for one in caught:
        if one.category is SeparationWarning:
            about = None if callable(method) else ABOUT_RECORDING.match(str(one.message))
            notes[int(about[1]) if about else 0].append(ABOUT_RECORDING.sub("", str(one.message)))
        else:
            warnings.showwarning(one.message, one.category, one.filename, one.lineno)
    return [(sources, " ".join(notes[index])) for index, sources in enumerate(results)]


def _scores(
    example: Example, sources: np.ndarray, mic: int, metrics: Metrics
) -> list[dict[str, Any]]:
    if sources.ndim == 2 and sources.any():
        sources = sources[sources.any(1)]  # a silent output is no estimate
    signals = checked(example.references, sources, example.mixture[mic])
    bss, si_sdr = bss_pairs(signals), si_sdr_pairs(signals)
    order = np.asarray(paired(bss)[1])
    scores = [
        score.tolist()
        for less_mixture in (False, True)
        for pairs in (bss, si_sdr)
        for score in paired(pairs, order, less_mixture)[0]
    ]
    rows = [dict(zip(table.SCORES, row, strict=True)) for row in zip(*scores, strict=True)]
    for row, reference, match in zip(rows, example.references, order, strict=True):
        if match < 0:
            row["error"] = f"no estimate: the method found {len(sources)} of {len(rows)} sources"
            continue
        for name, metric in metrics.items():
            try:
                value = metric(reference.copy(), sources[match].copy(), example.sample_rate)
                row[name] = float(value)
                if math.isnan(row[name]):
                    raise ValueError("the metric gave NaN")
            except Exception as error:
                row["error"] = f"{name}: {_cause(error)}"
    return rows


def _cause(error: BaseException) -> str:
    text = ABOUT_RECORDING.sub("", " ".join(str(error).split()))
    return f"{type(error).__name__}: {text[:500]}".strip()


def _rows_of(runs: list[Run], methods: Mapping[str, Any], metrics: Metrics) -> dict[str, list[Row]]:
    """A worker's task. It sends no audio back."""
    return {run.fingerprint: rows for run, rows in _work(runs, methods, metrics)}


def _on_cluster(
    client: Any, batches: Iterator[list[Run]], methods: Mapping[str, Any], metrics: Metrics
) -> Generator[Any, None, None]:
    """Only two batches for each of the workers' threads are under way, so memory stays flat."""
    from distributed import KilledWorker

    executor, pending = client.get_executor(pure=False), dict[Any, list[Run]]()
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - len(pending)
            for _, runs in zip(range(room), batches, strict=False):
                pending[executor.submit(_rows_of, runs, methods, metrics)] = runs
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                for run in pending.pop(future):
                    if isinstance(error := future.exception(), KilledWorker):
                        yield run, run.failed(error)
                    else:
                        yield run, future.result()[run.fingerprint]
    finally:
        executor.shutdown(wait=False)


@contextmanager
def _shown(progress: Any, total: int | None, runs_each: int) -> Iterator[Callable[[], None]]:
    """A function to call after each run."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, done = Console(stderr=True), 0
    is_off = progress is not True or not console.is_interactive
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("evaluating", total=total)

    def advance() -> None:
        nonlocal done
        done += 1
        bar.update(task, completed=done / runs_each)
        if callable(progress) and done % runs_each == 0:
            progress(done // runs_each)

    with nullcontext() if is_off else bar:
        yield advance
