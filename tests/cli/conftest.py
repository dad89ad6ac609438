import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import soundfile

from jaxbss.io.audio import demo_recording

# One cheap method at one shape, so that little is compiled.
CHEAP = ["--method", "auxiva", "--iterations", "5", "--n-fft", "512"]


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def talk():
    """Two seconds of stereo whose samples fit 16 bits exactly."""
    return demo_recording().mixture[:, :32_000]


@pytest.fixture
def workspace(tmp_path, tmp_path_factory, monkeypatch):
    """An empty working directory, and a compilation cache that all subprocesses share."""
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ, XDG_CACHE_HOME=str(tmp_path_factory.getbasetemp() / "cache")):
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        yield tmp_path


@pytest.fixture
def record(workspace, talk):
    def record(name, samples=talk, rate=16_000, **form):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(os.fsencode(name), np.transpose(samples), rate, **form)
        return name

    return record


@pytest.fixture
def command(workspace, capsys):
    """Run a command line in this process."""
    from jaxbss.cli.app import run

    return lambda *arguments: Run(run(arguments), *capsys.readouterr())


@pytest.fixture
def separate(command):
    return lambda *arguments: command("separate", *CHEAP, *arguments)


@pytest.fixture
def spawn(workspace):
    """Start Python in a process that ends with the test."""
    processes = []
    # A shell's background job ignores Ctrl-C, and our children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)

    def spawn(*arguments, wrapper=(), **environment):
        process = subprocess.Popen(
            [*wrapper, sys.executable, *arguments],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        processes.append(process)
        return process

    yield spawn
    signal.signal(signal.SIGINT, inherited)
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def spawn_separate(spawn):
    return lambda *arguments, **how: spawn("-m", "jaxbss", "separate", *CHEAP, *arguments, **how)


@pytest.fixture
def sources_in():
    def sources_in(folder):
        paths = sorted(Path(folder).glob("source_*.wav"))
        return np.stack([soundfile.read(os.fsencode(path), dtype="float32")[0] for path in paths])

    return sources_in


@pytest.fixture
def wait_for():
    def wait_for(condition):
        deadline = time.monotonic() + 180
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    return wait_for
