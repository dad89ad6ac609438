import itertools
import os
import socket
import sys
from concurrent.futures import Future
from types import SimpleNamespace

import psutil
import pytest

from jaxbss.cli.jobs.cluster import run_tasks, while_workers_live
from jaxbss.cli.terminal import FAILED, ClusterError, explain


def test_one_job_or_one_item_runs_here_and_needs_no_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert list(run_tasks(lambda _: os.getpid(), "ab")) == [("a", os.getpid()), ("b", os.getpid())]
    assert list(run_tasks(lambda _: os.getpid(), "a", jobs=4)) == [("a", os.getpid())]
    with pytest.raises(ValueError, match="pip install distributed"):
        list(run_tasks(abs, [1, 2], jobs=2))


def test_an_error_is_raised_unless_it_has_a_handler():
    with pytest.raises(TypeError):
        list(run_tasks(abs, ["a", -1]))
    results = run_tasks(abs, ["a", -1], on_error=lambda _, error: type(error))
    assert list(results) == [("a", TypeError), (-1, 1)]


def test_local_workers_listen_on_loopback_only_and_end_with_the_run():
    before = set(psutil.Process().children())
    hosts, workers = set(), set()
    for _, pid in run_tasks(lambda _: os.getpid(), range(4), jobs=2):
        workers.add(pid)
        for process in {psutil.Process(), *psutil.Process().children()} - before:
            hosts |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}
    assert not any(map(psutil.pid_exists, workers))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr("jaxbss.cli.jobs.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"No Dask scheduler answers at {address}"):
            list(run_tasks(abs, [1], scheduler=address))


def worker(status="running", executing=0, beats=True):
    clock = itertools.count(step=int(beats))
    metrics = {"task_counts": {"executing": executing}}
    return lambda: {"status": status, "metrics": metrics, "last_seen": next(clock)}


@pytest.mark.parametrize(
    ("workers", "is_at_work"),
    [
        ([], False),
        ([worker(beats=False)], False),
        ([worker("paused")], False),
        ([worker("paused", executing=1)], True),
        ([worker(beats=False), worker()], True),
    ],
)
def test_the_wait_lasts_as_long_as_a_worker_is_at_work(workers, is_at_work, monkeypatch):
    monkeypatch.setattr("jaxbss.cli.jobs.cluster.PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr("jaxbss.cli.jobs.cluster.POLL_SECONDS", 0.01)
    future, polls = Future(), itertools.count()

    def scheduler_info(**_):
        if next(polls) == 150:
            future.set_result(None)
        return {"workers": {name: report() for name, report in enumerate(workers)}}

    waiting = while_workers_live(SimpleNamespace(scheduler_info=scheduler_info), [future])
    if is_at_work:
        assert list(waiting) == [future]
    else:
        with pytest.raises(ClusterError, match="no worker") as caught:
            list(waiting)
        assert explain(caught.value) == (str(caught.value), FAILED)
