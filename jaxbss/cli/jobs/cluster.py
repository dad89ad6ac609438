"""Independent tasks, run in this process, on local Dask workers or on a Dask cluster."""

import logging
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import call
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

from jaxbss.cli.terminal import ClusterError

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
WAIT_FOR_WORKER_SECONDS = 120
PATIENCE_SECONDS = 40  # enough for a nanny to restart its worker
POLL_SECONDS = 1
LOCAL_SETTINGS = {
    "distributed.worker.multiprocessing-method": "spawn",
    # Dask's default returns memory to the system so eagerly that array code slows down.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def run_tasks(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    on_error: Callable[[Item, Exception], Result] | None = None,
) -> Iterator[tuple[Item, Result]]:
    """Yield `(item, function(item))` for every item, in the order in which they finish.

    Args:
        function: On workers, it and the items must be picklable.
        items: One per task.
        jobs: The most local worker processes. In place of a single one, this process works.
        scheduler: The address of a running Dask scheduler, to use in place of local workers.
        on_error: Gives the result of a task that raised, or that kept killing its workers.
            Without it the error is raised. A task whose worker dies once is run again.
    """
    items = list(items)
    if jobs < 1:
        raise ValueError(f"--jobs must be 1 or more, got {jobs}.")
    if jobs > 1 and scheduler is not None:
        raise ValueError("Give --jobs or --scheduler, not both: a cluster has its own workers.")
    with ExitStack() as stack:
        finished: Iterable[tuple[Item, Callable[[], Result]]]
        if uses_workers(len(items), jobs, scheduler):
            client = connect(stack, min(jobs, len(items)), scheduler)
            finished = _run_on(client, function, items)
        else:
            finished = ((item, partial(function, item)) for item in items)
        for item, get_result in finished:
            try:
                result = get_result()
            except Exception as error:
                if on_error is None:
                    raise
                result = on_error(item, error)
            yield item, result


def uses_workers(n_items: int, jobs: int, scheduler: str | None) -> bool:
    return min(n_items, jobs) > 1 or (n_items > 0 and scheduler is not None)


def connect(stack: ExitStack, n_workers: int, scheduler: str | None) -> "Client":
    try:
        import dask
        from distributed import Client, LocalCluster
        from distributed.comm import resolve_address
    except ImportError:
        raise ValueError(
            "--jobs and --scheduler need Dask. Install it with: pip install distributed"
        ) from None
    if scheduler is not None:
        try:
            resolve_address(scheduler)  # a client with a malformed address hangs when it closes
            client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answers at {scheduler} ({error}). "
                "Start one with `dask scheduler`, and give the address that it prints."
            ) from None
        return stack.enter_context(client)
    stack.enter_context(dask.config.set(LOCAL_SETTINGS))
    with _ctrl_c_withheld():
        cluster = LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=0,
            host=LOOPBACK,
            # Even with no dashboard, the scheduler serves a few status pages.
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
            silence_logs=logging.CRITICAL + 1,
        )
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


@contextmanager
def _ctrl_c_withheld() -> Iterator[None]:
    """Workers started here leave Ctrl-C to their parent, and print no tracebacks of their own."""
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # started later, it would lift the block
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _run_on(
    client: "Client", function: Callable[[Item], Result], items: list[Item]
) -> Iterator[tuple[Item, Callable[[], Result]]]:
    # Bound first, or Dask would search the items for tasks of its own and rebuild them.
    pending = {client.submit(call, partial(function, item), pure=False): item for item in items}
    try:
        client.wait_for_workers(1, timeout=WAIT_FOR_WORKER_SECONDS)
    except TimeoutError:
        raise ValueError(
            "The Dask scheduler has no workers. Start some with `dask worker ADDRESS`."
        ) from None
    for future in while_workers_live(client, list(pending)):
        yield pending.pop(future), future.result


def while_workers_live(client: "Client", futures: "list[Future]") -> "Iterator[Future]":
    """Yield the futures as they finish, or raise `ClusterError` once no worker has a heartbeat.

    Dask itself would wait for ever for new workers to come.
    """
    events: SimpleQueue[Future | None] = SimpleQueue()  # None is a heartbeat
    for future in futures:
        future.add_done_callback(events.put)
    ended = threading.Event()

    def listen() -> None:
        before: set[float] = set()
        while not ended.wait(POLL_SECONDS):
            # A lost scheduler fails in many ways here, and cancels the futures too.
            with suppress(Exception):
                workers = client.scheduler_info(n_workers=-1)["workers"].values()
                now = {worker["last_seen"] for worker in workers if _can_work(worker)}
                if now - before:
                    events.put(None)
                before = now

    # In a thread, since a scheduler that has frozen never answers.
    threading.Thread(target=listen, daemon=True).start()
    try:
        for _ in futures:
            while (event := events.get(timeout=PATIENCE_SECONDS)) is None:
                pass
            yield event
    except Empty:
        raise ClusterError(
            f"no worker has been at work for {PATIENCE_SECONDS} s: they died, were cut off or ran "
            "out of memory. Start new ones, and run the same command to go on."
        ) from None
    finally:
        ended.set()


def _can_work(worker: dict[str, Any]) -> bool:
    """Dask pauses a worker near its memory limit. It then finishes its task and takes no other."""
    return worker["status"] != "paused" or bool(worker["metrics"]["task_counts"].get("executing"))
