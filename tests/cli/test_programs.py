import gc
import os
import weakref

import numpy as np
import pytest

from jaxbss.cli import jax_settings, programs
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
    assert jax_settings._cache_folder() == workspace / "jaxbss"
    (workspace / "jaxbss").chmod(0o777)
    assert jax_settings._cache_folder() is None
