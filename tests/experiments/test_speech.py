import numpy as np
import pytest
import soundfile

from experiments.speech import Clip, draw_clips, read_speakers

TABLE = "file,speaker,sex\nZoé.wav,007,F\nsub/b.wav,bo,M\nsub/c.wav,bo,M\n"


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def summary(folder):
    return [(one.name, one.sex, [f.name for f in one.files]) for one in read_speakers(folder)]


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace("\n", "\r\n").replace(",", ";").encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.upper().replace("/", "\\").replace("007", "7.0").encode(),
        ("My talkers,,\n\n" + TABLE.replace("\n", "\n,,\n").replace(",F", ", female ")).encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    make(tmp_path, "Zoé.wav", "sub/b.wav", "sub/c.wav")
    (tmp_path / "Speakers.CSV").write_bytes(content)
    assert summary(tmp_path) == [("7", "f", ["Zoé.wav"]), ("bo", "m", ["b.wav", "c.wav"])]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.encode("cp1252"), "line 2 is in an unknown encoding"),
        (TABLE.replace("sex", "age").encode(), "names the columns file, speaker, sex"),
        (TABLE.replace("b.wav", "x.wav").encode(), "line 3: no file 'sub/x.wav'"),
        (TABLE.replace(",F", ",?").encode(), "line 2: give F or M"),
        (TABLE.replace("007", "#REF!").encode(), "line 2: give the speaker a name"),
        (TABLE.replace("007", "bo").encode(), "both F and M"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_table_is_refused_for_its_cause(tmp_path, content, message):
    make(tmp_path, "Zoé.wav", "sub/b.wav", "sub/c.wav")
    (tmp_path / "speakers.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_speakers(tmp_path)


@pytest.mark.parametrize("on_disk", ["Jos\u00e9", "Jose\u0301"])
@pytest.mark.parametrize("typed", ["Jos\u00e9", "JOSE\u0301"])
def test_an_accent_is_one_letter_however_it_is_encoded(tmp_path, on_disk, typed):
    make(tmp_path, f"{on_disk}/{on_disk}.wav", "more.wav", "bo.wav")
    rows = f"{typed}/{typed}.wav,{typed},M\nmore.wav,{on_disk},M\nbo.wav,bo,M\n"
    (tmp_path / "speakers.csv").write_text(f"file,speaker,sex\n{rows}", encoding="utf-8")
    assert summary(tmp_path)[1:] == [("jos\u00e9", "m", [f"{on_disk}.wav", "more.wav"])]


def test_a_name_that_fits_two_files_is_refused(tmp_path):
    make(tmp_path, "ZOÉ.wav", "zoé.wav", "sub/b.wav", "sub/c.wav")
    (tmp_path / "speakers.csv").write_bytes(TABLE.encode())
    with pytest.raises(ValueError, match=r"line 2: .* fits 2 files"):
        read_speakers(tmp_path)


def test_a_subset_of_librispeech_finds_the_table_above_it(tmp_path):
    make(tmp_path / "dev", "19/198/19-198-0001.flac", "26/495/26-495-0000.flac", "19/._19-1.flac")
    (tmp_path / "SPEAKERS.TXT").write_text(";ID |SEX| SUBSET\n19   | F | dev\n26   | M | dev\n")
    assert summary(tmp_path / "dev") == [
        ("19", "f", ["19-198-0001.flac"]),
        ("26", "m", ["26-495-0000.flac"]),
    ]


def test_wsj0_is_read_once_converted(tmp_path):
    make(tmp_path, "si_tr_s/011/011c0201.wv1")
    (tmp_path / "wsj0-spkrinfo.txt").write_text("; speakers\n011 F\n01A M\n")
    with pytest.raises(ValueError, match="sph2pipe"):
        read_speakers(tmp_path)
    make(tmp_path, "si_tr_s/011/011c0201.wav", "si_tr_s/01a/01AC0201.WAV")
    assert [who[:2] for who in summary(tmp_path)] == [("011", "f"), ("01a", "m")]


def test_a_pair_is_two_different_speakers(tmp_path):
    make(tmp_path, "a.wav", "b.wav")
    (tmp_path / "speakers.csv").write_text("file,speaker,sex\na.wav,a,F\nb.wav,b,F\n")
    for seed in range(8):
        first, second = draw_clips(read_speakers(tmp_path), "ff", np.random.default_rng(seed))
        assert first.files != second.files


def test_short_files_are_joined_and_then_repeated(tmp_path):
    files = tmp_path / "a.wav", tmp_path / "b.wav"
    for path, level in zip(files, (0.25, 0.5), strict=True):
        soundfile.write(path, np.full(2, level), 16_000)
    assert Clip(files, start=0.5).read(5).tolist() == [[0.25, 0.5, 0.5, 0.25, 0.25]]
