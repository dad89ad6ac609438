"""What only a process of its own can show: start-up, the cache, the terminal and signals."""

import os
import pty
import re
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest


def drafts():
    return list(Path("separated").glob(".jaxbss-draft-*/*.part"))


@pytest.mark.parametrize("arguments", [["--help"], ["separate", "--help"]])
def test_help_imports_nothing_heavy(spawn, arguments):
    process = spawn("-X", "importtime", "-m", "jaxbss", *arguments)
    out, err = process.communicate()
    imported = set(re.findall(r"\| +(\w+)", err))
    assert process.returncode == 0 and "Usage: jaxbss" in out
    assert "typer" in imported and not imported & {"jax", "numpy", "soundfile", "rich"}


def test_one_file_imports_only_what_it_needs(spawn_separate, record):
    process = spawn_separate(record("take.wav"), "--jobs", "2", PYTHONPROFILEIMPORTTIME="1")
    imported = set(re.findall(r"\| +(\w+)", process.communicate()[1]))
    assert process.returncode == 0 and "jax" in imported
    assert not imported & {"av", "dask", "distributed", "PIL", "rich", "scipy"}


def test_the_default_compiles_one_program_for_all_lengths_and_rates(spawn, record, mixture):
    def compilations(name):
        process = spawn("-m", "jaxbss", "separate", name, JAX_LOG_COMPILES="1")
        _, log = process.communicate()
        assert process.returncode == 0
        return log.count("Finished XLA compilation"), log.count("Finished tracing")

    assert compilations(record("first.wav", mixture))[0] == 1
    longer = np.concatenate([mixture, mixture[::-1, ::-1]], 1).repeat(3, 1)
    assert compilations(record("second.wav", longer, 48_000)) == (0, 0)
    assert Path(os.environ["XDG_CACHE_HOME"], "jaxbss").stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_an_unwritable_cache_is_no_error(spawn_separate, record, variable):
    process = spawn_separate(record("take.wav"), **{variable: "take.wav/cache"})
    _, err = process.communicate()
    assert process.returncode == 0
    assert all(line.endswith(" left") for line in err.splitlines())


def test_a_terminal_gets_a_bar_with_the_time_left(separate, record, monkeypatch):
    screen, device = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    chunks = []

    def watch():
        with suppress(OSError):  # raised once the terminal is closed
            while chunk := os.read(screen, 2**16):
                chunks.append(chunk)

    watcher = threading.Thread(target=watch)
    watcher.start()
    with open(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        assert separate(record("a.wav"), record("b.wav")).status == 0
    watcher.join()
    os.close(screen)
    drawn = b"".join(chunks).decode(errors="replace")
    assert re.search(r"━.*\d+% done, \d:\d\d:\d\d left", drawn)


@pytest.mark.parametrize(
    ("number", "flags"), [(signal.SIGINT, ""), (signal.SIGTERM, ""), (signal.SIGINT, "--jobs 2")]
)
def test_an_interrupt_leaves_nothing(spawn_separate, record, wait_for, number, flags):
    process = spawn_separate(record("a.wav"), record("b.wav"), *flags.split())
    wait_for(drafts)
    os.killpg(process.pid, number)
    _, err = process.communicate()
    assert (process.returncode, err) == (
        128 + number,
        "Interrupted. Run the same command to go on.\n",
    )
    assert not os.listdir("separated")


def test_a_kill_leaves_no_output_and_the_next_run_tidies_up(
    spawn_separate, separate, record, wait_for
):
    process = spawn_separate(record("take.wav"))
    wait_for(drafts)
    process.kill()
    process.wait()
    assert not list(Path("separated").rglob("*.wav"))
    assert separate("take.wav").status == 0
    assert os.listdir("separated") == ["take"]
