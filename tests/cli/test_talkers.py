import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxbss
from jaxbss.cli.programs import ProgramStore
from jaxbss.talkers.network.weights import load_weights, save_weights
from tests.mixtures import assert_close
from tests.people import RATE, conversation, heard

pytestmark = pytest.mark.xdist_group("talkers")
TURNS = [(1, 0.5, 3), (0, 3.5, 6)]


@pytest.fixture(scope="module")
def x():
    return heard(conversation(TURNS, 6), 25)


def names_in(folder):
    return sorted(path.stem for path in Path(folder).iterdir())


def test_it_writes_what_the_library_finds_and_a_rerun_skips_it(command, record, x):
    result = command("talkers", record("a talk.wav", x, subtype="FLOAT"), "--report")
    assert result.status == 0 and "2 talkers (counted)" in result.out
    stems = ["background", "jaxbss", "report", "talker_1", "talker_2", "talkers"]
    folder = Path("separated/a talk")
    assert names_in(folder) == stems
    found = jaxbss.find_talkers(x, RATE)
    for stem, signal in zip(
        stems[3:5] + stems[:1], [*found.signals, found.background], strict=True
    ):
        assert_close(soundfile.read(folder / f"{stem}.wav")[0], signal, 1e-4)
    page = (folder / "report.html").read_text()
    assert page.count("<rect") == len(found.segments) and "Convergence" not in page

    assert "skipped" in command("talkers", "a talk.wav").out
    assert "other options" in command("talkers", "a talk.wav", "--count", "1").err
    assert command("talkers", "a talk.wav", "--count", "1", "--overwrite").status == 0
    assert names_in(folder) == ["background", "jaxbss", "talker_1", "talkers"]


@pytest.mark.filterwarnings("ignore:'uem' was approximated")
def test_pyannote_reads_and_scores_who_speaks_when(command, record, x):
    from pyannote.core import Annotation, Segment
    from pyannote.database.util import load_rttm
    from pyannote.metrics.diarization import DiarizationErrorRate

    command("talkers", record("a talk.wav", x))
    truth, found = Annotation(), load_rttm("separated/a talk/talkers.rttm")["a_talk"]
    for talker, start, end in TURNS:
        truth[Segment(start, end)] = talker
    assert found.labels() == ["talker_1", "talker_2"]
    assert DiarizationErrorRate()(truth, found) < 0.15


def test_stacked_devices_are_synchronised(command, record, x):
    record("first.wav", x[0])
    record("second.flac", x[1, 4000:])
    result = command("talkers", "--stack", "first.wav", "second.flac", "--format", "flac")
    assert result.status == 0 and "2 talkers" in result.out
    assert soundfile.info("separated/first/talker_2.flac").frames == x.shape[1]


@pytest.mark.parametrize("flags", [[], ["--no-sync"]])
def test_the_files_of_a_call_start_together_and_keep_their_ends(command, record, flags):
    anna, ben = jaxbss.demo_recording().dry[:, : 6 * RATE]
    ben = ben * (np.arange(6 * RATE) > 3.5 * RATE)
    files = record("O'Brien.wav", anna[: 3 * RATE]), record("ben.wav", ben)
    result = command("talkers", "--stack", *files, *flags)
    assert result.status == 0 and "2 talkers" in result.out
    assert ("note: O'Brien.wav (and 1 more): no sound of" in result.err) == (not flags)
    track = soundfile.read("separated/O'Brien/talker_2.wav")[0]
    assert track.shape == ben.shape and np.corrcoef(track, ben)[0, 1] > 0.99
    assert Path("separated/O'Brien/talkers.rttm").read_text().startswith("SPEAKER O'Brien 1 ")


def test_no_sync_needs_stack(command, record):
    assert "give --stack" in command("talkers", record("take.wav"), "--no-sync").err


def test_a_folder_goes_on_past_a_bad_file_and_silence_has_no_talkers(command, record, x):
    record("takes/blip.wav", x[:, :500])
    record("takes/quiet.wav", np.zeros_like(x))
    result = command("talkers", "takes")
    assert result.status == 1 and "shortest usable" in result.err and "no speech" in result.err
    assert names_in("separated/quiet") == ["background", "jaxbss", "talkers"]


@pytest.mark.parametrize(
    ("count", "message"),
    [("13", "--count must be at most 12"), ("4-2", "write 2-4"), ("two", "as in 3 or 2-4")],
)
def test_a_wrong_count_is_refused(command, record, count, message):
    result = command("talkers", record("take.wav"), "--count", count)
    assert result.status == 2 and message in result.err


def test_a_range_of_counts_is_kept_to_and_remembered(command, record, x):
    assert "3 talkers (counted)" in command("talkers", record("a.wav", x), "--count", "3-5").out
    assert "skipped" in command("talkers", "a.wav", "--count", "3-5").out
    assert "--count" in command("talkers", "a.wav", "--count", "3-4").err


@pytest.mark.parametrize(
    ("rows", "flags"), [([0], []), ([0, 0], []), ([0, 1], ["--channels", "1"])]
)
def test_one_microphone_gives_turns_which_separate_refuses(command, record, x, rows, flags):
    result = command("talkers", record("one.wav", x[rows]), "--report", *flags)
    assert result.status == 0 and "2 talkers" in result.out
    assert "note: one.wav" in result.err and "not separated" in result.err
    assert "talker_2" in Path("separated/one/talkers.rttm").read_text()
    assert "two microphones" in command("separate", "one.wav", "-o", "other", *flags).err


def test_other_weights_are_used_and_remembered_by_their_content(command, record, x):
    save_weights(Path("mine.npz"), load_weights() | {"presence.bias": np.float32([-100])}, {})
    assert "no talkers" in command("talkers", record("a.wav", x), "--weights", "mine.npz").out
    assert "skipped" in command("talkers", "a.wav", "--weights", "mine.npz").out
    assert "(--weights)" in command("talkers", "a.wav").err
    save_weights(Path("mine.npz"), load_weights(), {})
    assert "(--weights)" in command("talkers", "a.wav", "--weights", "mine.npz").err


@pytest.mark.parametrize(("name", "message"), [("a.wav", "no speech network"), ("b.npz", "b.npz")])
def test_a_file_that_holds_no_weights_is_refused(command, record, name, message):
    result = command("talkers", record("a.wav"), "--weights", name)
    assert result.status == 2 and message in result.err and not list(Path().glob("separated/a/*"))


def test_a_stored_result_is_recognised(command):
    shutil.copytree(Path(__file__).parents[1] / "release/talkers_format_2", ".", dirs_exist_ok=True)
    assert "skipped" in command("talkers", "take.flac", "--format", "flac").out


def test_all_the_programs_of_a_window_fit_in_memory_together(command, record, x, monkeypatch):
    read = []
    monkeypatch.setattr("jaxbss.cli.programs._store", ProgramStore)
    real = ProgramStore._read
    monkeypatch.setattr(
        ProgramStore, "_read", lambda self, name: read.append(name) or real(self, name)
    )
    assert command("talkers", record("long.wav", np.tile(x, 2))).status == 0
    assert len(read) == len(set(read)) == 5
