import contextlib
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

from jaxbss.cli.jobs.cluster import run_tasks
from jaxbss.cli.terminal import ClusterError

LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def folder(record, talk):
    for number in range(4):
        record(f"in/{number}.wav", np.roll(talk, 5000 * number, axis=1))
    record("in/bad.wav", talk[[0, 0]])
    return "in"


@pytest.fixture
def assert_equals_local_result(separate, sources_in, folder):
    def check(output):
        assert separate(folder, "-o", "local").status == 1
        assert sorted(os.listdir(output)) == list("0123")
        for name in "0123":
            np.testing.assert_array_equal(
                sources_in(f"{output}/{name}"), sources_in(f"local/{name}")
            )

    return check


def read_until(process, words):
    return next(line for line in process.stderr if words in line)


def start_scheduler(spawn):
    scheduler = spawn("-m", "dask", "scheduler", "--port", "0", *LOOPBACK_ONLY)
    return scheduler, read_until(scheduler, "Scheduler at").split()[-1]


def documented_worker(address):
    page = (Path(__file__).parents[2] / "docs/datasets.md").read_text(encoding="utf-8")
    flags = re.search(r"^dask worker \S+ (.*)", page, re.MULTILINE)[1].split()
    return ["-m", "dask", "worker", address, *flags, "--no-nanny", *LOOPBACK_ONLY]


def test_local_workers_give_the_local_result(spawn_separate, folder, assert_equals_local_result):
    process = spawn_separate(folder, "--jobs", "2")
    out, err = process.communicate()
    assert process.returncode == 1 and "4 of 5" in out
    (error,) = [line for line in err.splitlines() if not line.endswith(" left")]
    assert "bad.wav: the channels hold one signal" in error
    assert_equals_local_result("separated")


def test_a_cluster_finishes_a_folder_though_a_worker_is_killed(
    spawn, spawn_separate, wait_for, folder, assert_equals_local_result
):
    _, address = start_scheduler(spawn)
    workers = [spawn(*documented_worker(address)) for _ in range(2)]
    for process in workers:
        read_until(process, "Registered to")

    run = spawn_separate(folder, "--scheduler", address)
    # Two drafts at once: both workers are in the middle of a file.
    wait_for(lambda: len(list(Path("separated").glob(".jaxbss-draft-*"))) == 2)
    workers[0].kill()
    out, err = run.communicate(timeout=300)

    assert run.returncode == 1 and "4 of 5" in out
    assert err.count("error: ") == 1 and "bad.wav" in err
    assert_equals_local_result("separated")


def test_a_scheduler_that_is_lost_gets_one_line(spawn, spawn_separate, wait_for, record):
    scheduler, address = start_scheduler(spawn)
    worker = spawn("-m", "dask", "worker", address, "--no-nanny", *LOOPBACK_ONLY)
    run = spawn_separate(record("take.wav"), "--scheduler", address)
    wait_for(Path("separated").exists)
    scheduler.kill()
    worker.kill()
    (line,) = run.communicate(timeout=120)[1].splitlines()
    assert run.returncode == 1 and "scheduler was lost" in line


def test_the_documented_worker_has_no_memory_cap_and_its_death_ends_the_wait(spawn, monkeypatch):
    monkeypatch.setattr("jaxbss.cli.jobs.cluster.PATIENCE_SECONDS", 2)
    _, address = start_scheduler(spawn)
    spawn(*documented_worker(address))
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1)
        (worker,) = client.scheduler_info()["workers"].values()
    assert not worker["memory_limit"]
    with pytest.raises(ClusterError, match="no worker has been at work"):
        list(run_tasks(signal.raise_signal, [signal.SIGKILL], scheduler=address))


@pytest.mark.parametrize(
    ("workers_input", "cause"),
    [
        (lambda talk: talk, "this machine does not see it"),
        (lambda talk: talk[::-1], "sees another file"),
        (None, "cannot read it"),
    ],
)
def test_a_worker_on_another_file_system_is_an_error(
    separate, record, talk, monkeypatch, workers_input, cause
):
    def run_elsewhere(function, items, on_error, **_):
        with contextlib.chdir("worker"):
            return list(run_tasks(function, items, on_error=on_error))

    os.mkdir("worker")
    if workers_input:
        record("worker/take.wav", workers_input(talk))
    # The same paths lead to other files on the worker.
    monkeypatch.setattr(Path, "absolute", lambda path: path)
    monkeypatch.setattr("jaxbss.cli.runner.run_tasks", run_elsewhere)
    monkeypatch.setattr("jaxbss.cli.runner.PAUSES", [0])
    run = separate(record("take.wav"), "--scheduler", "unused")
    assert (run.status, run.out) == (1, "")
    assert cause in run.err and "one file system" in run.err
