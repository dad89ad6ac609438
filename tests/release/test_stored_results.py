"""What the releases' commands wrote is still recognised, read and reproduced."""

import csv
import html
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest

from experiments.paper.report import write_report
from experiments.paper.store import resume
from jaxbss.cli.app import run
from tests.release.stored import HERE, RELEASES, stored

SEPARATE = "separate take.wav --method auxiva --iterations 5 --n-fft 128"


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def recordings(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / release / "recordings", tmp_path / "recordings"))
    with mock.patch.dict(os.environ, XDG_CACHE_HOME=str(tmp_path / "cache")):
        yield tmp_path / "recordings"


def files_in(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_a_rerun_skips_the_result_and_other_options_are_refused(release, recordings, capsys):
    assert run(SEPARATE.split()) == 0
    out, err = capsys.readouterr()
    assert "skipped, already separated" in out and f"jaxbss {release} made its result" in err
    assert run([*SEPARATE.split(), "--seed", "1"]) == 2
    assert "made with other options" in capsys.readouterr().err
    assert files_in(recordings) == files_in(HERE / release / "recordings")


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_result_of_talkers_is_kept_whole(release, recordings, capsys):
    talkers = ["talkers", "two people.flac", "--format", "flac"]
    assert run(talkers) == 0
    assert "skipped, already separated" in capsys.readouterr().out
    assert run([*talkers, "--dry"]) == 2
    assert "made with other options (dry)" in capsys.readouterr().err
    assert files_in(recordings) == files_in(HERE / release / "recordings")


@pytest.mark.parametrize("release", RELEASES[2:])
def test_names_and_a_transcript_are_recognised_and_go_into_a_report(release, recordings, capsys):
    talkers = ["talkers", "named.flac", "--format", "flac", "--voice", "anna=anna.flac"]
    assert run(talkers) == 0
    assert "skipped, already separated" in capsys.readouterr().out
    before = files_in(recordings / "separated/named")
    assert run([*talkers, "--report"]) == 0
    after = files_in(recordings / "separated/named")
    page = html.unescape(after.pop(Path("report.html")).decode())
    assert {name for name in after if after[name] != before[name]} == {Path("jaxbss.json")}
    lines = stored(release, "recordings/separated/named/transcript.json")
    assert {line["speaker"] for line in lines} == {"anna", "talker_2"}
    assert all(line["words"] in page for line in lines)


def test_a_result_in_format_2_is_recognised(recordings, capsys):
    shutil.copytree(HERE / "results_format_2", "second")
    flags = "-o second --set model=gauss --channels 1,0 --format flac"
    assert run(f"{SEPARATE} {flags}".split()) == 0
    assert "skipped, already separated" in capsys.readouterr().out


@pytest.mark.usefixtures("unoptimised")
def test_evaluate_prints_the_same_json(release, recordings, capsys):
    old = stored(release, "recordings/evaluate.json")
    files = [
        f"--{kind}={row[kind]}" for row in old["sources"] for kind in ("reference", "estimate")
    ]
    assert run(["evaluate", *files, "--mixture", "take.wav", "--json"]) == 0
    new = json.loads(capsys.readouterr().out)
    assert new["format"] == old["format"]
    for was, now in zip(
        [old["mean"], *old["sources"]], [new["mean"], *new["sources"]], strict=True
    ):
        assert {name: now[name] for name in was} == pytest.approx(was, abs=0.05)


def test_a_table_of_scores_is_resumed_whole_and_reported(release, tmp_path):
    table = shutil.copy(HERE / release / "scores.csv", tmp_path / "scores.csv")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert rows
    assert resume(table) == rows
    assert table.read_bytes() == (HERE / release / "scores.csv").read_bytes()
    assert "auxiva" in write_report(table, set()).read_text(encoding="utf-8").lower()
