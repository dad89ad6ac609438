from pathlib import Path

import pytest

from jaxbss.cli.jobs.folders import find_recordings
from jaxbss.cli.jobs.results import Manifest
from jaxbss.io.formats import FileError

OUT = Path("out")
COMING = ["source_1.wav"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    return [Path(name) for name in names]


def finish(recordings):
    for folder, files in recordings.items():
        touch(folder / "source_1.wav", folder / "mixture.wav")
        Manifest([str(file.resolve()) for file in files], [], {}, {"mixture.wav": ""}).write(folder)


def folders(*paths):
    found = find_recordings([Path(path) for path in paths], OUT, COMING)
    return {str(file): folder.name for folder, (file,) in found.items()}


def test_a_folder_gives_its_audio_in_depth_and_once():
    touch("in/A.WAV", "in/deep/b.m4a", "in/notes.txt", "in/._A.WAV", "in/.git/c.wav")
    Path("in/loop").symlink_to(".")
    assert folders("in", "in/A.WAV") == {"in/A.WAV": "A", "in/deep/b.m4a": "b"}


def test_namesakes_never_share_a_folder():
    files = touch("a/take.wav", "a/take.flac", "b/TAKE.wav", "take-2.wav", "é.wav", "e\u0301.mp3")
    names = ["take", "take-3", "TAKE-4", "take-2", "é", "e\u0301-2"]
    assert list(folders(*files).values()) == names


def test_namesakes_keep_their_folders_when_the_set_changes():
    finish(find_recordings(touch("b/take.wav", "c/take.wav"), OUT, COMING))
    touch("a/take.wav")
    assert folders(".") == {"a/take.wav": "take-3", "b/take.wav": "take", "c/take.wav": "take-2"}
    assert folders("c") == {"c/take.wav": "take-2"}


@pytest.mark.parametrize("output", [".", "out", "elsewhere/deep"])
def test_earlier_results_are_no_inputs(output):
    finish(find_recordings(touch("take.wav"), Path(output), COMING))
    touch(Path(output, "take", "mine.wav"))
    assert set(folders(".")) == {"take.wav", str(Path(output, "take", "mine.wav"))}


def test_no_name_leads_out_of_the_output_folder():
    assert list(folders(*touch("...wav", "..wav")).values()) == ["...wav", "..wav"]


def test_an_input_in_the_place_of_an_output_is_refused():
    with pytest.raises(FileError, match="would replace this input"):
        folders(*touch("out/source_1/source_1.wav"))
    with pytest.raises(FileError, match="would replace this input"):
        folders(*touch("take.wav", "out/take/source_2.wav"))


def test_a_folder_stacks_in_natural_order():
    files = touch("array/mic1.wav", "array/mic2.wav", "array/mic10.wav")
    touch("array/old/mic1.wav")
    assert find_recordings([Path("array")], OUT, COMING, stack=True) == {
        OUT / "array": tuple(files)
    }


def test_a_folder_without_audio_is_refused():
    touch("in/notes.txt")
    with pytest.raises(FileError, match="no audio files"):
        folders("in")


def test_an_accent_finds_its_file_however_it_is_encoded():
    touch("Jose\u0301.wav")
    assert folders("Jos\u00e9.wav", ".") == {"Jose\u0301.wav": "Jose\u0301"}


def test_a_folder_gives_what_phones_and_cameras_record():
    names = ["a.M4A", "b.mp4", "c.MOV", "d.webm", "e.mkv", "f.3gp"]
    assert list(folders(touch(*(f"in/{name}" for name in names))[0].parent).values()) == [*"abcdef"]
