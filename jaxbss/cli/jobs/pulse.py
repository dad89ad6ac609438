"""Waiting for a cluster's results, but not for ever. Dask itself waits for new workers to come."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future

from jaxbss.cli.terminal import ClusterError

PATIENCE_SECONDS = 40  # enough for a nanny to restart its worker
POLL_SECONDS = 1


def while_workers_live(client: Client, futures: Sequence[Future]) -> Iterator[Future]:
    """Yield the futures as they finish. Raises `ClusterError` once no worker is at work."""
    events: SimpleQueue[Future | None] = SimpleQueue()
    for future in futures:
        future.add_done_callback(events.put)
    ended = threading.Event()
    # In a thread, since a scheduler that has frozen never answers.
    threading.Thread(target=_feel_pulse, args=(client, events, ended), daemon=True).start()
    try:
        left = len(futures)
        while left:
            if (event := events.get(timeout=PATIENCE_SECONDS)) is not None:
                left -= 1
                yield event
    except Empty:
        raise ClusterError(
            f"no worker has been at work for {PATIENCE_SECONDS} s: they died, were cut off or ran "
            "out of memory. Start new ones, and run the same command to go on."
        ) from None
    finally:
        ended.set()


def _feel_pulse(client: Client, events: SimpleQueue, ended: threading.Event) -> None:
    """Put None among the events whenever a worker that can work has reported to the scheduler."""
    before: set[float] = set()
    while not ended.wait(POLL_SECONDS):
        # A lost scheduler fails in many ways here, and cancels the futures too.
        with suppress(Exception):
            workers = client.scheduler_info(n_workers=-1)["workers"].values()
            now = {worker["last_seen"] for worker in workers if _can_work(worker)}
            if now - before:
                events.put(None)
            before = now


def _can_work(worker: dict[str, Any]) -> bool:
    """Dask pauses a worker near its memory limit. It then finishes its task and takes no other."""
    return worker["status"] != "paused" or bool(worker["metrics"]["task_counts"].get("executing"))
