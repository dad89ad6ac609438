import os

import av
import pytest

from jaxbss.io.formats import FileError
from jaxbss.io.transcripts import SEGLST, TRANSCRIPTS, Line, read_transcript, write_transcripts

NAMES = ["Zoë B", "<b>{\\an8}&"]
LINES = [Line(0, 0.5, 2.75, "Good morning."), Line(1, 3599.9996, 3601.25, "1 --> <i>2</i>")]


@pytest.fixture
def folder(tmp_path):
    write_transcripts(tmp_path, "a take", NAMES, LINES)
    return tmp_path


@pytest.mark.parametrize("suffix", ["srt", "vtt"])
def test_ffmpeg_shows_each_line_at_its_time_with_its_name_as_text(folder, suffix):
    with av.open(str(folder / f"transcript.{suffix}")) as file:
        packets = [packet for packet in file.demux() if packet.size]
        texts = [one.ass.decode().split(",", 8)[8] for packet in packets for one in packet.decode()]
        spans = [(one.pts, one.pts + one.duration) for one in packets]
    assert spans == [(500, 2750), (3_600_000, 3_601_250)]
    # A tag that took effect would have become a style, such as {\b1}.
    first, second = (
        text.replace("\u2060", "").replace("\\", "").replace("{}", "") for text in texts
    )
    assert (first, second) == ("Zoë B: Good morning.", "<b>{an8}&: 1 --> <i>2</i>")


def test_the_text_and_the_seglst_hold_every_line(folder):
    assert (folder / "transcript.txt").read_text("utf-8").splitlines() == [
        "[00:00:00] Zoë B: Good morning.",
        "[01:00:00] <b>{\\an8}&: 1 --> <i>2</i>",
    ]
    assert read_transcript(folder, NAMES) == LINES


PEOPLE = ["a: b", "<b>{\\an8}&"]
TALK = [
    Line(0, 0.25, 2.75, "Good morning."),
    Line(1, 0.5, 2.0, "1 --> <i>2</i>"),
    Line(0, 3601.5, 3603.0, "今天天气很好"),
]


def edited(folder, *edits, encoding="utf-8", newline="\n"):
    """The names and the lines after each (file, old, new), made in this order."""
    write_transcripts(folder, "take", PEOPLE, TALK)
    for time, (name, old, new) in enumerate(edits):
        text = (folder / name).read_text(encoding if time else "utf-8")
        (folder / name).write_text(text.replace(old, new), encoding, newline=newline)
        os.utime(folder / name, (time, time))
    return (names := list(PEOPLE)), read_transcript(folder, names, [edit[0] for edit in edits])


@pytest.mark.parametrize("name", TRANSCRIPTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_an_edit_of_any_file_is_read_however_it_is_saved(tmp_path, name, encoding, newline):
    found = edited(tmp_path, (name, "morning", "évening"), encoding=encoding, newline=newline)
    assert found == (PEOPLE, [TALK[0]._replace(text="Good évening."), *TALK[1:]])


@pytest.mark.parametrize("files", [[name] for name in TRANSCRIPTS] + [TRANSCRIPTS])
def test_a_new_name_is_read(tmp_path, files):
    names, lines = edited(tmp_path, *((name, "a: b", "Anna") for name in files))
    assert names == [*PEOPLE, "Anna"]
    assert set(lines) == {line._replace(talker=line.talker or 2) for line in TALK}


@pytest.mark.parametrize("name", TRANSCRIPTS[:3])
@pytest.mark.parametrize(
    ("old", "new"), [("Good ", "Good\n"), ("天天", "天\n天"), ("a: b: 今", "今")]
)
def test_a_line_that_was_wrapped_or_lost_its_name_is_the_same_line(tmp_path, name, old, new):
    assert edited(tmp_path, (name, old, new)) == (PEOPLE, TALK)


def test_the_edits_of_several_files_add_up_and_the_latest_of_a_line_counts(tmp_path):
    _, lines = edited(
        tmp_path,
        ("transcript.vtt", "Good", "Bad"),
        ("transcript.srt", "01:00:03,000", "01:00:04,000"),
        ("transcript.txt", "morning.", "night.\n[0:09] a: b: Added."),
    )
    first, last = TALK[0]._replace(text="Good night."), TALK[2]._replace(end=3604)
    assert lines == [first, TALK[1], (0, 9, 17, "Added."), last]
    assert edited(tmp_path, ("transcript.txt", "[01:00:01] a: b: 今天天气很好", ""))[1] == TALK[:2]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ((SEGLST, '"Good', "Good"), "line 7"),
        ((SEGLST, "words", "text"), "each entry needs"),
        ((SEGLST, "0.25", "NaN"), "must start at 0 s"),
        (("transcript.txt", "[", ""), "no line has a time"),
        (("transcript.srt", "02,750", ""), "lacks a time"),
    ],
)
def test_an_edit_that_breaks_a_file_is_named(tmp_path, edit, cause):
    with pytest.raises(FileError, match=f"{edit[0]}: .*{cause}"):
        edited(tmp_path, edit)


@pytest.mark.whisper
def test_meeteval_scores_the_seglst(folder):
    import meeteval

    found = meeteval.io.load(folder / SEGLST)
    truth = found.map(lambda one: one | {"words": one["words"].replace("Good", "Grey")})
    score = meeteval.wer.cpwer(truth, found)["a_take"]
    assert (score.errors, score.length, score.scored_speaker) == (1, 5, 2)
