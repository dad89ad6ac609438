import os
import resource
from pathlib import Path

import pytest


def snapshot(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: (path.stat().st_ino, path.read_bytes()) for path in files}


@pytest.fixture
def finished(separate, record):
    assert separate(record("take.wav")).status == 0
    return snapshot("separated")


def test_a_folder_run_skips_finished_work_and_its_own_outputs(separate, record, finished):
    record("new.wav")
    run = separate(".")
    assert run.status == 0 and "take.wav: skipped" in run.out and "2 of 2" in run.out
    assert snapshot("separated/take") == finished


@pytest.mark.parametrize("flags", ["--set model=gauss", "--channels 1,0", "--format flac"])
def test_a_rerun_names_the_flag_that_changed(separate, finished, flags):
    run = separate("take.wav", *flags.split())
    assert run.status == 2 and f"other options ({flags.split()[0]}" in run.err


def test_a_change_of_format_replaces_our_sources_and_spares_the_users_own(separate, finished):
    Path("separated/take/source_1.flac").write_text("converted by hand")
    assert "skipped" in separate("take.wav").out
    assert separate("take.wav", "--format", "wav16", "--overwrite").status == 0
    assert Path("separated/take/source_1.flac").read_text() == "converted by hand"
    assert separate("take.wav", "--format", "flac", "--overwrite").status == 0
    assert sorted(os.listdir("separated/take")) == ["jaxbss.json", "source_1.flac", "source_2.flac"]
    run = separate(".", "--format", "FLAC")
    assert (run.status, run.err) == (0, "") and "skipped" in run.out


def test_other_options_replace_a_result_only_when_asked(separate, finished):
    run = separate("take.wav", "--seed", "1")
    assert run.status == 2 and "other options" in run.err and "--overwrite" in run.err
    assert snapshot("separated") == finished
    assert separate("take.wav", "--seed", "1", "--overwrite").status == 0
    assert "skipped" in separate("take.wav", "--seed", "1").out


@pytest.mark.parametrize("name", ["take.wav", "elsewhere/take.wav"])
def test_another_input_does_not_replace_a_result(separate, record, talk, finished, name):
    run = separate(record(name, talk[::-1]))
    assert run.status == 2 and "another input" in run.err
    assert snapshot("separated") == finished


def test_a_deleted_output_is_made_again_but_an_edited_one_is_kept(separate, finished):
    os.remove("separated/take/source_2.wav")
    assert "Wrote" in separate("take.wav").out
    Path("separated/take/source_2.wav").write_text("edited")
    assert "source_2.wav that was changed" in separate("take.wav").err
    assert Path("separated/take/source_2.wav").read_text() == "edited"


def test_a_report_can_be_added_and_never_goes_stale(separate, finished):
    assert separate("take.wav", "--report").status == 0
    assert "objective at each iteration" in Path("separated/take/report.html").read_text()
    assert separate("take.wav", "--seed", "1", "--overwrite").status == 0
    assert not Path("separated/take/report.html").exists()


def test_results_may_go_beside_the_input_but_not_over_other_files(separate, record):
    record("take/take.wav")
    record("take/source_1.wav")
    before = snapshot()
    assert "holds source_1.wav already" in separate("take/take.wav", "-o", ".").err
    assert snapshot() == before
    assert separate("take/take.wav", "-o", ".", "--overwrite").status == 0
    assert snapshot()[Path("take/take.wav")] == before[Path("take/take.wav")]


def test_namesakes_get_their_own_results(separate, record, sources_in, talk):
    assert separate(record("a/take.wav"), record("b/take.wav", talk / 2)).status == 0
    ratio = sources_in("separated/take").std() / sources_in("separated/take-2").std()
    assert ratio == pytest.approx(2, rel=0.01)


def test_a_disk_that_fills_up_leaves_the_earlier_result(separate, finished):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        run = separate("take.wav", "--overwrite")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert run.status == 1 and "cannot write the result (File too large). Make room" in run.err
    assert snapshot("separated") == finished
