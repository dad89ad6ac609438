import gc
import os
import weakref

import numpy as np
import pytest

from jaxbss.cli import programs
from jaxbss.cli.programs import ProgramStore

traces = []


def power(x, exponent):
    traces.append(x.shape)
    return {"result": x**exponent}


def launch(store, size=3, exponent=2):
    """How often it had to trace."""
    traces.clear()
    x = np.arange(size, dtype=np.float32)
    np.testing.assert_array_equal(
        store(power, {"x": x}, {"exponent": exponent})["result"], x**exponent
    )
    return len(traces)


def test_a_later_run_traces_only_what_differs(tmp_path):
    assert launch(ProgramStore(tmp_path)) == 1
    later = ProgramStore(tmp_path)
    assert [launch(later), launch(later, size=4), launch(later, exponent=3)] == [0, 1, 1]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]],
)
def test_a_damaged_entry_heals(tmp_path, damage):
    launch(ProgramStore(tmp_path))
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [launch(ProgramStore(tmp_path)) for _ in range(2)] == [1, 0]


def test_the_folder_loses_its_least_used_entries_and_nothing_else(tmp_path):
    for age, name in enumerate(["new.program", "jit_old-cache", "old.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    programs.trim(tmp_path, 15)
    assert {path.name for path in tmp_path.iterdir()} == {"new.program", "notes.txt"}


def test_old_programs_are_released(monkeypatch):
    monkeypatch.setattr(programs, "MOST_IN_MEMORY", 2)
    store = ProgramStore(None)
    launch(store)
    first = weakref.ref(*store._loaded.values())
    assert [launch(store, size) for size in (4, 5, 4)] == [1, 1, 0]
    gc.collect()
    assert first() is None


def test_a_folder_that_others_can_write_to_is_not_used(workspace, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(workspace))
    assert programs._cache_folder() == workspace / "jaxbss"
    (workspace / "jaxbss").chmod(0o777)
    assert programs._cache_folder() is None


@pytest.mark.parametrize(
    ("name", "done"), [("serialize", "stored"), ("deserialize_and_load", "loaded")]
)
def test_a_change_in_jax_is_told_once_and_costs_only_time(
    tmp_path, monkeypatch, capsys, name, done
):
    monkeypatch.delattr(f"jax.experimental.serialize_executable.{name}")
    for size in (3, 4):
        launch(ProgramStore(tmp_path), size)
    capsys.readouterr()
    later = ProgramStore(tmp_path)
    assert [launch(later, size) for size in (3, 4)] == [1, 1]
    assert capsys.readouterr().err.count(f"cannot be {done} (ImportError") == 1


def test_another_number_of_cores_gets_its_own_programs(tmp_path, monkeypatch):
    def traces_with(n_cores):
        monkeypatch.setattr("jaxbss.threads.usable_cores", lambda: n_cores)
        programs._setting.cache_clear()
        return launch(ProgramStore(tmp_path))

    assert list(map(traces_with, (1, 2, 1))) == [1, 1, 0]
    programs._setting.cache_clear()


@pytest.mark.parametrize(
    "line",
    [
        "separate take.wav --overwrite",
        "talkers take.wav --overwrite --dry",
        "live take.wav -o out.wav --overwrite",
    ],
    ids=lambda line: line.split()[0],
)
def test_a_second_run_loads_all_its_programs(spawn, record, talk, workspace, line):
    def compiled():
        cache = {"XDG_CACHE_HOME": str(workspace / "cache"), "JAX_LOG_COMPILES": "1"}
        process = spawn("-m", "jaxbss", *line.split(), **cache)
        log = process.communicate()[1]
        assert process.returncode == 0 and "compiled program" not in log
        return log.count("Finished XLA compilation of jit(stored)")

    record("take.wav", talk)
    assert compiled() == len(os.listdir("cache/jaxbss")) > 0
    assert compiled() == 0
