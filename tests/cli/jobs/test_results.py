import os
import shutil
from pathlib import Path

import pytest

from jaxbss.cli.jobs.results import MANIFEST, atomic_folder, restore
from jaxbss.io.formats import FileError

OLD = {"source_1.wav": "old", "source_3.wav": "old", MANIFEST: "old", "notes.txt": "mine"}
NEW = {"source_1.wav": "new", "source_2.wav": "new", MANIFEST: "new"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def content(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_new_result_appears_only_at_the_end(tmp_path):
    with atomic_folder(tmp_path / "take") as draft:
        fill(draft, NEW)
        assert not (tmp_path / "take").exists()
    assert os.listdir(tmp_path) == ["take"]
    assert content(tmp_path / "take") == NEW


def test_replacing_removes_stale_sources_and_keeps_other_files(tmp_path):
    fill(tmp_path, OLD)
    with atomic_folder(tmp_path) as draft:
        fill(draft, NEW)
    assert content(tmp_path) == NEW | {"notes.txt": "mine"}


def test_of_two_runs_at_once_only_one_publishes(tmp_path):
    folder = tmp_path / "take"
    with pytest.raises(FileError, match="another run"), atomic_folder(folder) as first:
        fill(first, OLD)
        with atomic_folder(folder) as second:
            fill(second, NEW)
    assert content(folder) == NEW


@pytest.mark.parametrize("n_moves", range(1, 7))
def test_an_interrupt_at_any_step_of_the_swap_restores_the_old_result(
    tmp_path, monkeypatch, n_moves
):
    rename, moves = Path.rename, []

    def interrupted_rename(origin, target):
        moves.append(rename(origin, target))
        if len(moves) == n_moves:
            raise KeyboardInterrupt

    fill(tmp_path, OLD)
    monkeypatch.setattr(Path, "rename", interrupted_rename)
    with pytest.raises(KeyboardInterrupt), atomic_folder(tmp_path) as draft:
        fill(draft, NEW)
    assert content(tmp_path) == OLD


@pytest.mark.parametrize("adding", [False, True])
def test_a_kill_at_any_step_of_the_swap_or_of_its_undoing_loses_nothing(
    tmp_path, monkeypatch, adding
):
    """A copy of the folder after each step is what a kill at that moment would leave."""
    left = []

    def watched(step):
        def copying(path, *arguments):
            step(path, *arguments)
            if path.is_relative_to(live):
                left.append(shutil.copytree(live, tmp_path / str(len(left)) / "take"))

        return copying

    (live := tmp_path / "take").mkdir()
    fill(live, OLD)
    for name in ("rename", "touch", "unlink"):
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))
    with atomic_folder(live, adding) as draft:
        fill(draft, NEW)
    new, n_steps = content(live), len(left)
    restore(live := left[-2])
    assert len(left) > n_steps + 3
    for folder in left:
        restore(folder)
        files = {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}
        assert files == (new if folder is left[n_steps - 1] else OLD)
