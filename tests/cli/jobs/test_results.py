import os
from pathlib import Path

import pytest

from jaxbss.cli.jobs.manifest import MANIFEST
from jaxbss.cli.jobs.results import draft_of
from jaxbss.files.errors import FileError

OLD = {"source_1.wav": "old", "source_3.wav": "old", MANIFEST: "old", "notes.txt": "mine"}
NEW = {"source_1.wav": "new", "source_2.wav": "new", MANIFEST: "new"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def content(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_new_result_appears_only_at_the_end(tmp_path):
    with draft_of(tmp_path / "take") as draft:
        fill(draft, NEW)
        assert not (tmp_path / "take").exists()
    assert os.listdir(tmp_path) == ["take"]
    assert content(tmp_path / "take") == NEW


def test_replacing_removes_stale_sources_and_keeps_other_files(tmp_path):
    fill(tmp_path, OLD)
    with draft_of(tmp_path) as draft:
        fill(draft, NEW)
    assert content(tmp_path) == NEW | {"notes.txt": "mine"}


def test_of_two_runs_at_once_only_one_publishes(tmp_path):
    folder = tmp_path / "take"
    with pytest.raises(FileError, match="another run"), draft_of(folder) as first:
        fill(first, OLD)
        with draft_of(folder) as second:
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
    with pytest.raises(KeyboardInterrupt), draft_of(tmp_path) as draft:
        fill(draft, NEW)
    assert content(tmp_path) == OLD
