"""What Windows does otherwise, imitated: no shell expands wildcards, and open files cannot move."""

import errno
import io
import os
import sys
import threading
from pathlib import Path

import psutil
import pytest

from jaxbss.cli import app
from jaxbss.cli.jobs import results


def open_files(under):
    place = os.path.realpath(under)
    return [file for file in psutil.Process().open_files() if Path(file.path).is_relative_to(place)]


@pytest.fixture
def open_files_cannot_move(monkeypatch):
    def guard(move):
        def guarded(path, target):
            if open_files(path):
                raise PermissionError(13, "used by another process")
            return move(path, target)

        return guarded

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, guard(getattr(Path, name)))


def test_wildcards_are_expanded_and_brackets_are_not(separate, record, talk, monkeypatch):
    for name in ("[a]/mic10.wav", "[a]/mic2.wav", "a/mic1.wav"):
        record(name, talk[0])
    words = ["[a]/*.wav", "[a]", "no*"]
    assert app.expand_wildcards(words) == ["[a]/mic2.wav", "[a]/mic10.wav", "[a]", "no*"]
    monkeypatch.setattr(app, "NO_SHELL_EXPANDS", True)
    assert "error: a/mic1.wav: this file has one channel" in separate("a/mic?.wav").err


@pytest.mark.usefixtures("open_files_cannot_move")
def test_no_file_is_open_when_it_moves_or_after_the_run(separate, record, talk):
    record("in/good.wav")
    record("in/good.mp3")
    record("in/mono.flac", talk[0])
    Path("in/text.wav").write_text("no audio")
    for flags in ([], ["--overwrite", "--format", "flac"]):
        assert "2 of 4" in separate("in", *flags).out
        assert not open_files(".")


@pytest.mark.usefixtures("open_files_cannot_move")
def test_an_interrupt_removes_a_draft_whose_files_are_open(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_MOVING", threading.Lock())
    with (
        pytest.raises(KeyboardInterrupt),
        results.atomic_folder(tmp_path / "take") as draft,
        (draft / "source_1.part").open("wb", buffering=0) as file,
    ):
        results.abandon_drafts([tmp_path / "take"])
        file.write(b"the work goes on for a moment")
        assert not os.listdir(tmp_path)
        raise KeyboardInterrupt


def test_a_reader_that_has_left_is_no_error(separate, record, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", Closed())
    run = separate(record("a.wav"), record("b.wav"))
    assert run.status == 0 and "error" not in run.err
    assert sorted(os.listdir("separated")) == ["a", "b"]
