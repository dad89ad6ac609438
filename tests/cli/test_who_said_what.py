import json
import os
import pickle
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile

import jaxbss
from jaxbss.cli.jobs import results
from jaxbss.cli.jobs.finding import FindTalkers, VoiceFile
from jaxbss.cli.jobs.results import MANIFEST, REPORT, read_manifest
from jaxbss.io.formats import FileError
from jaxbss.io.transcripts import TRANSCRIPTS, read_transcript
from jaxbss.talkers import transcription
from tests.mixtures import assert_close
from tests.people import RATE, conversation, heard

pytestmark = pytest.mark.xdist_group("talkers")
STORED = Path(__file__).parents[1] / "release"
FOLDER, TAKE = Path("separated/a talk"), Path("separated/take")
LABELS = "0.3\t4\tBen B\n3.6\t7.5\tanna\n"
RTTM = (
    "SPEAKER a_talk 1 0.300 3.700 <NA> <NA> Ben_B <NA> <NA>\n"
    "SPEAKER a_talk 1 3.600 3.900 <NA> <NA> anna <NA> <NA>\n"
)


@pytest.fixture(scope="module")
def x():
    return heard(conversation([(1, 0.3, 4), (0, 3.6, 7.5)], 8), 25)


@pytest.fixture
def talkers(command, record, x):
    record("a talk.wav", x, subtype="FLOAT")
    Path("labels.txt").write_text(LABELS)
    return lambda *flags: command("talkers", "a talk.wav", *flags)


@pytest.fixture
def says_its_name(monkeypatch):
    """In place of Whisper, a model whose every line is its own name."""
    real = transcription.recogniser_of
    monkeypatch.setattr(
        transcription, "recogniser_of", lambda model, language: real(lambda clip: model, None)
    )


def stamps(folder=FOLDER):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_a_voice_names_the_file_the_rttm_and_the_report_as_text(talkers, record):
    sample = record("x=y.flac", jaxbss.demo_recording().dry[0, :56_000])
    name, stem = "../<b>Anna #1", "_.__b_Anna #1"
    assert talkers("--voice", f"{name}={sample}", "--report").status == 0
    tracks = {"talker_1.wav", f"{stem}.wav", "background.wav"}
    assert set(stamps()) == tracks | {"talkers.rttm", "report.html", "jaxbss.json"}
    assert os.listdir("separated") == ["a talk"]
    assert "<NA> ../<b>Anna_#1 <NA>" in (FOLDER / "talkers.rttm").read_text()
    page = (FOLDER / "report.html").read_text()
    assert "<b>Anna" not in page and "../&lt;b&gt;Anna #1" in page and "Anna%20%231.wav" in page
    assert "skipped" in talkers("--voice", f"{name}={sample}").out
    assert "(--voice)" in talkers("--voice", f"other={sample}").err

    # Its own track names it anew, and the file of the old name goes.
    assert talkers("--voice", f"Background={FOLDER / stem}.wav", "--overwrite").status == 0
    assert {path.stem for path in FOLDER.glob("*.wav")} == {
        "talker_1",
        "Background-2",
        "background",
    }


def test_a_voice_is_known_by_the_digest_in_finished_results_and_is_not_held(record):
    sample = record("anna.wav", np.resize(np.arange(-64, 64) / 128, 2 * RATE))
    voices = [VoiceFile.checked(name, Path(sample), hold=False) for name in ("Zoë", "ben")]
    task = FindTalkers({}, None, voices, None)
    # As version 0.3.0 wrote it.
    digest = "547680b075a9e80b4854d3e8b21f6e3926e60577fcee673b41c41667862dfd8f"
    assert task.request["options"]["voices"] == digest
    assert len(pickle.dumps(task)) < 1000
    held = VoiceFile.checked("anna", Path(sample), hold=True)
    record("anna.wav", np.resize(np.arange(-32, 32) / 128, 2 * RATE))
    assert held.read().clip.min() == -0.5
    with pytest.raises(FileError, match="changed while the command ran"):
        voices[0].read()


def test_a_track_that_the_run_replaces_still_names_the_later_recordings(talkers, record, x):
    record("b talk.wav", x)
    assert talkers("--rttm", "labels.txt").status == 0
    assert talkers("b talk.wav", "--voice", f"Zoë={FOLDER}/anna.wav", "--overwrite").status == 0
    assert (FOLDER / "Zoë.wav").exists() and Path("separated/b talk/Zoë.wav").exists()


def test_a_file_of_the_users_own_is_not_replaced_by_a_talker(talkers, record, x):
    sample = record(FOLDER / "anna.wav", x[0])
    assert "would replace this input" in talkers("--voice", f"anna={sample}", "--overwrite").err
    assert "holds anna.wav already" in talkers("--rttm", "labels.txt").err


def test_given_turns_give_what_the_library_does_however_they_are_saved(talkers, x):
    assert "2 talkers\n" in talkers("--rttm", "labels.txt").out
    found = jaxbss.find_talkers(x, RATE, segments=[("Ben B", 0.3, 4), ("anna", 3.6, 7.5)])
    for name, signal in zip(found.names, found.signals, strict=True):
        assert_close(soundfile.read(FOLDER / f"{name}.wav")[0], signal, 1e-4)
    assert (FOLDER / "talkers.rttm").read_text() == RTTM

    lines = RTTM.replace("Ben_B", "Ben B").replace("a_talk", "C:\\in\\A Talk.wav").splitlines()
    others = RTTM.replace("a_talk", "another").replace("anna", "carl").splitlines()
    Path("all.rttm").write_text("\r\n".join([*others, *lines[::-1]]), "utf-16")
    assert "skipped" in talkers("--rttm", "all.rttm").out
    (FOLDER / "talkers.rttm").write_text(RTTM.replace("3.900", "3"))
    assert "replace this input" in talkers("--rttm", f"{FOLDER}/talkers.rttm", "--overwrite").err


def test_a_folder_goes_on_past_a_recording_that_has_no_turns(talkers, record):
    Path("one.rttm").write_text(RTTM)
    result = talkers(record("other.wav"), "--rttm", "one.rttm")
    assert result.status == 1 and "no turns of other, only of a_talk" in result.err
    assert os.listdir("separated") == ["a talk"]
    assert "give that one alone" in talkers("other.wav", "--rttm", "labels.txt").err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--voice", "anna.wav"], "NAME=FILE"),
        (["--voice", "anna=none.wav"], "none.wav"),
        (["--voice", "=a talk.wav"], "not empty"),
        (["--voice", "a=a talk.wav", "--voice", "a=a talk.wav"], "two voices"),
        (["--weights", "a talk.wav"], "a talk.wav is damaged or holds no speech network (File is"),
        (["--rttm", "a talk.wav"], "line 1"),
        (["--rttm", "late.txt"], "line 3 of late.txt: this turn starts at 60 s"),
        (["--rttm", "labels.txt", "--count", "3"], "--rttm names 2 talkers, which --count forbids"),
        (["--language", "en"], "add --transcribe"),
        (["--transcribe"], 'pip install ".[transcribe]"'),
    ],
)
def test_a_wrong_request_is_refused_before_anything_is_written(talkers, monkeypatch, flags, cause):
    monkeypatch.setitem(sys.modules, "torch", None)
    Path("late.txt").write_text(LABELS + "60\t61\tanna")
    result = talkers(*flags)
    assert result.status == 2 and cause in result.err and not Path("separated").exists()


def test_a_transcript_is_added_to_a_finished_folder_without_separating(talkers, says_its_name):
    def again(*flags):
        before, result = stamps(), talkers("--rttm", "labels.txt", *flags)
        assert result.status == 0
        return {name for name, stamp in stamps().items() if before.get(name) != stamp}

    talkers("--rttm", "labels.txt")
    assert again("--transcribe", "--model", "one") == {*TRANSCRIPTS, "jaxbss.json"}
    assert (
        FOLDER / "transcript.txt"
    ).read_text() == "[00:00:00] Ben B: one\n[00:00:03] anna: one\n"
    assert again("--transcribe", "--model", "one") == again() == set()
    assert again("--report") == {"report.html", "jaxbss.json"}
    assert (FOLDER / "report.html").read_text().count(">one</span>") == 2
    assert again("--transcribe", "--model", "two") == {*TRANSCRIPTS, "report.html", "jaxbss.json"}
    assert (FOLDER / "report.html").read_text().count(">two</span>") == 2

    (FOLDER / "anna.wav").rename("anna.wav")
    assert "not all of its tracks" in talkers("--rttm", "labels.txt").err
    (FOLDER / "transcript.srt").write_text("corrected")
    assert "transcript.srt that was changed" in talkers("--rttm", "labels.txt", "--transcribe").err


def test_the_tracks_outlast_a_transcription_that_fails(talkers, monkeypatch):
    def recogniser(batches):
        raise MemoryError

    monkeypatch.setattr(transcription, "recogniser_of", lambda model, language: recogniser)
    assert "out of memory" in talkers("--rttm", "labels.txt", "--transcribe").err
    assert "skipped" in talkers("--rttm", "labels.txt").out


def contents(folder=FOLDER):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def stored(command, says_its_name):
    """Run the command on the stored result in format 4, of one talker on one microphone."""
    shutil.copytree(STORED / "talkers_format_4", ".", dirs_exist_ok=True)
    flags = "--format", "flac", "--rttm", "labels.txt"
    return lambda *more: command("talkers", "take.flac", *flags, *more)


def test_a_stored_result_in_format_4_opens_whole(stored):
    before, manifest = contents(TAKE), read_manifest(TAKE)
    assert manifest.model_revision and manifest.transcribed_turns and manifest.reported_edits
    assert "skipped" in stored().out
    manifest.write(TAKE)
    assert contents(TAKE) == before
    assert stored("--report").status == 0 and "(corrected)" in (TAKE / REPORT).read_text("utf-8")


@pytest.mark.parametrize("flags", [["--overwrite"], ["--overwrite", "--report"], []])
def test_an_earlier_result_is_whole_until_its_transcript_is_replaced(
    talkers, says_its_name, monkeypatch, flags
):
    def recogniser(utterances):
        assert contents() == before
        raise MemoryError

    flags = "--rttm", "labels.txt", "--transcribe", *flags
    talkers(*flags, "--model", "one")
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(transcription, "recogniser_of", lambda model, language: recogniser)
        assert "out of memory" in talkers(*flags, "--model", "two").err and contents() == before
    assert talkers(*flags, "--model", "two").status == 0 and contents().keys() == before.keys()
    assert "anna: two" in (FOLDER / "transcript.txt").read_text()
    assert "skipped" in talkers(*set(flags) & {"--report"}, *flags[:3], "--model", "two").out


def test_a_result_that_a_kill_left_half_moved_is_put_back(stored):
    before = contents(TAKE)
    (draft := results._new_draft_name(TAKE, TAKE)).mkdir()
    for name in ("transcript.txt", "jaxbss.json"):
        (TAKE / name).rename(draft / f"{name}.old")
        (draft / name).touch()
        (draft / f"{name}.new").touch()
    assert "skipped" in stored().out and contents(TAKE) == before


def test_the_warnings_of_a_run_that_was_stopped_are_told_by_the_next(
    talkers, says_its_name, monkeypatch
):
    Path("labels.txt").write_text(LABELS.replace("Ben B", "Anna"))
    with monkeypatch.context() as patch:
        patch.setattr(transcription, "lines_in", mock.Mock(side_effect=KeyboardInterrupt))
        with suppress(KeyboardInterrupt):
            talkers("--rttm", "labels.txt", "--transcribe")
    assert "transcript.txt" not in contents()
    for flags, outcome in [([], "skipped"), (["--transcribe"], "already separated\nWrote")]:
        result = talkers("--rttm", "labels.txt", *flags)
        assert outcome in result.out and "taken for different people" in result.err


def edit(path, old, new):
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


def test_the_report_shows_each_edit_and_no_edit_is_lost(talkers, says_its_name):
    def report():
        before = contents()
        assert "Wrote report.html to" in talkers(*flags).out and "skipped" in talkers(*flags).out
        assert {name for name, _ in contents().items() - before.items()} == {REPORT, MANIFEST}
        return (FOLDER / REPORT).read_text()

    flags = "--rttm", "labels.txt", "--transcribe", "--model", "spoken", "--report"
    talkers(*flags)
    for name in TRANSCRIPTS:
        edit(FOLDER / name, "spoken", name[-4:])
        os.utime(FOLDER / name, (TRANSCRIPTS.index(name),) * 2)
        assert report().count(f">{name[-4:]}</span>") == 2

    edit(FOLDER / "transcript.json", "anna", "Carla")
    assert re.search(r'data-file="anna.wav".*<bdi>Carla</bdi>', report())
    edit(FOLDER / "talkers.rttm", "3.700 <NA> <NA> Ben_B", "2.000 <NA> <NA> Dan")
    page = report()
    assert re.search(r'<bdi>Dan</bdi><svg data-file="Ben%20B.wav".*width="25.0000%"', page)
    assert page.count("<svg data-file") == 3

    before = contents()
    assert "transcript.json that was changed" in talkers(*flags, "--language", "de").err
    assert contents() == before


def test_a_transcript_follows_an_edit_of_the_turns(talkers, says_its_name):
    flags = "--rttm", "labels.txt", "--transcribe", "--model", "one"
    talkers(*flags)
    edit(FOLDER / "talkers.rttm", "3.600 3.900 <NA> <NA> anna", "5 2 <NA> <NA> Carla")
    assert "Wrote" in talkers(*flags).out and "skipped" in talkers(*flags).out
    assert (FOLDER / "transcript.txt").read_text().endswith("Ben B: one\n[00:00:05] Carla: one\n")


@pytest.mark.parametrize("format", [3, 4])
def test_other_weights_in_the_same_folder_give_a_new_transcript(talkers, says_its_name, format):
    flags = "--rttm", "labels.txt", "--transcribe", "--model", "mine"
    Path("mine").mkdir()
    (weights := Path("mine/model.safetensors")).write_text("first")
    talkers(*flags)
    edit(FOLDER / MANIFEST, '"format": 4', f'"format": {format}')
    assert "skipped" in talkers(*flags).out
    weights.write_text("other")
    assert "Wrote transcript.txt" in talkers(*flags).out
    weights.touch()
    assert "skipped" in talkers(*flags).out


def test_silence_has_an_empty_transcript(command, record, x, says_its_name):
    assert command("talkers", record("a talk.wav", 0 * x), "--transcribe", "--report").status == 0
    assert json.loads((FOLDER / "transcript.json").read_text()) == []


def test_a_result_of_the_last_release_gets_a_transcript_and_a_report(command, says_its_name):
    shutil.copytree(STORED / "talkers_format_2", ".", dirs_exist_ok=True)
    folder = Path("separated/take")
    before = stamps(folder)
    assert (
        command("talkers", "take.flac", "--format", "flac", "--transcribe", "--report").status == 0
    )
    assert {name for name in before if before[name] != stamps(folder)[name]} == {"jaxbss.json"}
    assert "talker_1: openai/whisper-base" in (folder / "transcript.txt").read_text()


def test_a_stored_result_with_names_and_a_transcript_opens_whole(command):
    shutil.copytree(STORED / "talkers_format_3", ".", dirs_exist_ok=True)
    flags = "--format", "flac", "--rttm", "labels.txt", "--report"
    assert "Wrote report.html to" in command("talkers", "take.flac", *flags).out
    (line,) = read_transcript(Path("separated/take"), ["Zoë B"])
    page = Path("separated/take/report.html").read_text("utf-8")
    assert line.text in page and "Zoë B" in page and "one microphone" in page
