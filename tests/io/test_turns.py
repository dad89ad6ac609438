import os

import pytest

from jaxbss.io.formats import FileError
from jaxbss.io.turns import UNNAMED, Diarization, Segment, read_turns, write_rttm
from jaxbss.limits import MAX_TURNS_BYTES

TURNS = [("anna", 0.5, 2.75), ("Zoë B", 2.5, 3.5)]
PYANNOTE = (
    "SPEAKER take 1 0.500 2.250 <NA> <NA> anna <NA> <NA>\n"
    "SPEAKER take 1 2.500 1.000 <NA> <NA> Zoë B <NA> <NA>\n"
)
AUDACITY = "0.500000\t2.750000\tanna\n2.500000\t3.500000\tZoë B\n"
SPELLINGS = {
    "pyannote": PYANNOTE,
    "NeMo": PYANNOTE.replace(" 1 ", " 1   ").replace("0 2.2", "0   2.2"),
    "tabs": PYANNOTE.replace(" ", "\t"),
    "nine fields": PYANNOTE.replace(" <NA>\n", "\n"),
    "eight fields": PYANNOTE.replace(" <NA> <NA>\n", "\n"),
    "confidences": PYANNOTE.replace("<NA> <NA>\n", "0.87 <NA>\n"),
    "subtypes": PYANNOTE.replace("0 <NA> <NA>", "0 <NA> adult_female"),
    "lower case": PYANNOTE.replace("SPEAKER", "  speaker").replace("<NA>", "<na>"),
    "comments": f";; made by hand\n\n# again\n{PYANNOTE[:-1]} ;; or is it Ben?",
    "other types": f"SPKR-INFO take 1 <NA> <NA> <NA> unknown ben <NA> <NA>\n{PYANNOTE}"
    "LEXEME take 1 0.5 0.2 hello lex anna <NA> <NA>\nNON-SPEECH take 1 4 1 <NA> noise <NA> <NA>",
    "joined files": PYANNOTE.replace("\nS", "\n\ufeffS"),
    "decomposed": PYANNOTE.replace("ë", "e\u0308"),
    "spaces in the recording": PYANNOTE.replace("take", "my take 2"),
    "Audacity": AUDACITY,
    "decimal commas": AUDACITY.replace(".", ","),
    "frequencies and markers": f"{AUDACITY}\\\t100.0\t4000.0\n4.0\t4.0\tlook here\n5\t5\t\n",
    "a spreadsheet": '"0.5"\t"2.75"\t"anna"\n"\\"\t"9"\t"99"\n2.5\t3.5\t"Zoë B"\n',
    "typed": AUDACITY.replace("\t", "  ").replace("0000", ""),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "who.txt").write_bytes(content)
        return {name: [turn[:3] for turn in own] for name, own in read_turns(path).items()}

    return read


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_turns_are_the_same_however_they_were_written_and_saved(read, spelling):
    for ending in ("\n", "\r\n", "\r", "\r\r\n"):
        text = SPELLINGS[spelling].replace("\n", ending)
        assert list(read(text.encode()).values()) == [TURNS]
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
            assert list(read(f"\ufeff{text}".encode(encoding)).values()) == [TURNS]


def test_each_recording_keeps_its_own_turns(read):
    both = PYANNOTE + PYANNOTE.replace("take", "my take 2").replace("anna", "Speaker 1")
    renamed = [("Speaker 1", 0.5, 2.75), TURNS[1]]
    assert read(both.encode()) == {"take": TURNS, "my take 2": renamed}
    assert read(AUDACITY.encode()) == {UNNAMED: TURNS}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"SPEAKR take 1 4 1 <NA> <NA> anna <NA> <NA>", "neither RTTM"),
        (b"SPEAKER take 1 4 <NA> <NA> anna <NA> <NA>", "a field is missing|not a time"),
        (b"SPEAKER take 4 1 <NA> <NA> anna <NA> <NA>", "a field is missing|not a time"),
        (b"SPEAKER take 1 4 1 anna", "a field is missing"),
        (b"SPEAKER take 1 4 1 <NA> <NA> <NA> <NA> <NA>", "no name"),
        (b"SPEAKER take 1 0:04 1 <NA> <NA> anna <NA> <NA>", "'0:04' is not a time"),
        (b"SPEAKER take 1 nan 1 <NA> <NA> anna <NA> <NA>", "not a time"),
        (b"SPEAKER take 1 4 1e999 <NA> <NA> anna <NA> <NA>", "from 4 to inf"),
        (b"SPEAKER take 1 4 -1 <NA> <NA> anna <NA> <NA>", "from 4 to 3"),
        (b"SPEAKER take 1 -4 1 <NA> <NA> anna <NA> <NA>", "0 s or later"),
        (b"SPEAKER take 1 4 1 <NA> <NA> a\x1bb <NA> <NA>", "control character"),
        (b"SPEAKER take 1 4 1 <NA> <NA> Zo\xeb <NA> <NA>", "Save it as UTF-8"),
        ("4\t5\tanna".encode("utf-16-le"), "not a line of text"),
        (b"SPEAKER take 1 4 1 <NA> Anna B <NA> <NA>", "a field is missing"),
        (b"SPEAKER my take 1 4 <NA> <NA> anna <NA> <NA>", "a field is missing"),
        (b"SPEAKER take 1 4.5 1.5 6.0 <NA> <NA> anna <NA> <NA>", "missing or extra"),
        (b"SPEAKER take 1 4 1 <NA> <NA> anna 0.9 0.1 0.3", "missing or extra"),
        (b"SPEAKER take 1 4 1 <NA> <NA> anna 0.9 loud", "missing or extra"),
        (b"SPEAKER take 1 4 1 <NA> <NA> anna #B", "may begin a comment"),
        (b"SPEAKER take 1 4 1 <NA> <NA> Speaker 2", "may be 'Speaker 2' or 'Speaker'"),
        (b"SPEAKER take 1 4 1 <NA> <NA> 0.9 <NA>", "no name"),
        (b"SPEAKER\ttake\t1\t4\t1\t<NA>\t<NA>\t\t1\t<NA>", "no name"),
        (b"4\t5\tanna\t0.9", "a column too many"),
        (b"3\t4.0\t5.0\tanna", "a column too many"),
        (b"3 4.0 5.0 anna", "a column too many"),
        (b"####\t5\tanna", "neither RTTM"),
        (b"#REF!\t5\tanna", "neither RTTM"),
        (b"4\t5\t", "no text"),
        (b"4\t5\tanna", "are mixed"),
    ],
)
def test_a_wrong_line_is_named_with_its_cause(read, line, cause):
    with pytest.raises(FileError, match=f"who.txt: line 4: .*({cause})"):
        read(PYANNOTE.replace("\n", "\r\n").encode() + b"\r\n" + line)


def test_a_file_that_is_empty_missing_or_too_large_is_refused(read, tmp_path):
    with pytest.raises(FileError, match="no turns"):
        read(b";; nothing yet\n")
    with pytest.raises(FileError, match="cannot be read"):
        read_turns(tmp_path / "other.txt")
    os.truncate(tmp_path / "who.txt", MAX_TURNS_BYTES + 1)
    with pytest.raises(FileError, match="over 32 MB"):
        read_turns(tmp_path / "who.txt")


NAMES = ["Speaker #1", "Speaker #2", "Speaker 1", "Speaker 2", "Speaker # 3", "#4", "5", "Kim Na"]
CONFIDENCES = ["1", "0", "87", "-1", "1.", ".5", "0,9", "1e-3", "95%", "nan", "None", "NA", "-"]


def rttm(*ends):
    return "".join(f"SPEAKER take 1 0.5 2 <NA> <NA> {end}\n" for end in ends).encode()


def names_in(turns):
    return [name for own in turns.values() for name, *_ in own]


@pytest.mark.parametrize("tail", ["<NA> <NA>", "<NA>", "", "1 <NA>", "0.9 0.1", "<NA> <NA> # sure"])
def test_marks_and_numbers_in_names_are_part_of_them(read, tail):
    assert names_in(read(rttm(*(f"{name} {tail}" for name in NAMES)))) == NAMES


def test_the_names_of_labels_are_taken_whole(read):
    names = [*NAMES, "101", "2 Pac", "a ;; b", "<NA>", "v 1.5"]
    assert names_in(read("".join(f"0.5\t12\t{name}\n" for name in names).encode())) == names


@pytest.mark.parametrize("value", CONFIDENCES)
def test_a_confidence_is_no_part_of_a_name(read, value):
    for first in ("<NA> <NA>", "0.5 <NA>", f"{value} <NA>"):
        for rest in (f"{value} <NA>", f"{value} {value}", f"<NA> {value}", f"{value} <NA> ;; hm"):
            lines = rttm(f"anna {first}", f"anna {rest}", f"Zoë B {rest}")
            assert names_in(read(lines)) == ["anna", "anna", "Zoë B"]
    assert names_in(read(rttm("anna 0.5", f"anna {value}"))) == ["anna", "anna"]


def test_numbers_that_may_be_confidences_or_people_are_not_guessed_at(read):
    for ends in [("Speaker 1 <NA>", "Speaker 2 <NA>"), ("S 0", "S 1"), ("a <NA>", "a 1 <NA>")]:
        with pytest.raises(FileError, match=r"line \d: the name may be"):
            read(rttm(*ends))
    for values in ("0 1 1", "87 90 3"):
        ends = map("{} {} <NA>".format, "aab", values.split())
        assert names_in(read(rttm(*ends))) == list("aab")


@pytest.mark.parametrize("separator", [" ", "\u00a0", "\u202f", "\u2009", "'", "’", "_", ",", "."])
@pytest.mark.parametrize("decimals", ["", "5", "000000"])
def test_a_thousands_separator_is_refused_with_its_line(read, separator, decimals):
    mark = "." if separator == "," else ","
    time, later = (f"1{separator}{rest}{mark * bool(decimals)}{decimals}" for rest in (207, 300))
    label, speaker = "{} {} anna\n", "SPEAKER take 1 {} {} <NA> <NA> anna <NA> <NA>\n"
    for form, times in [
        *((label, pair) for pair in [(time, later), (1, time), (999, time), (time, 1300)]),
        *((speaker, pair) for pair in [(time, 2), (1, time), (f"0{mark}5", time)]),
    ]:
        for line in (form, form.replace(" ", "\t")):
            with pytest.raises(FileError, match=r"line 2: .*(thousands|not a time|has a space)"):
                read((line.format(f"0{mark}5", 1) + line.format(*times)).encode())


def test_times_that_only_look_like_thousands_are_read(read):
    assert read(b"5 120 anna\n1.207\t1.300\tben")[UNNAMED] == [
        ("anna", 5, 120),
        ("ben", 1.207, 1.3),
    ]
    line = "SPEAKER take 2 1 {} 1,250 <NA> <NA> anna <NA> <NA>\n"
    turns = read((line.format("1,500") + line.format("207,000")).encode())
    assert turns == {"take 2": [("anna", 1.5, 2.75), ("anna", 207, 208.25)]}


def test_what_jaxbss_writes_reads_back(tmp_path):
    names = ["#1", ";;", "1", "0.5", "NA", '"a"', "a#b", "-", "\\", "SPEAKER", "<NA>x", "1e3"]
    segments = [Segment(row, 1.207 + 100 * row, 1207.5) for row in range(len(names))]
    for recording in ("take", "1", "NA", "<NA>", "#2", ";;"):
        write_rttm(path := tmp_path / "talkers.rttm", recording, Diarization(names, segments))
        turns = [turn[:3] for turn in read_turns(path)[recording]]
        assert turns == [(names[row], start, end) for row, start, end in segments]
