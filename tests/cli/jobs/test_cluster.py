import os
import socket
import sys

import psutil
import pytest

from jaxbss.cli.jobs.cluster import run_tasks


def test_one_job_runs_here_and_needs_no_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert list(run_tasks(lambda _: os.getpid(), "ab")) == [("a", os.getpid()), ("b", os.getpid())]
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
