import io
import struct

import numpy as np
import pytest
import soundfile

from jaxbss.io.formats import Fault, FileError
from jaxbss.io.streams import StreamReader
from tests.io.making import encode, opened


def wav(x, subtype="PCM_16", **form):
    soundfile.write(file := io.BytesIO(), x.T, 16_000, subtype, **{"format": "WAV"} | form)
    return file.getvalue()


def with_size(data, size):
    at = data.index(b"data") + 4
    return data[:at] + struct.pack("<I", size) + data[at + 4 :]


def read_all(data, block=7):
    reader = StreamReader(io.BytesIO(data))
    return np.hstack([reader.read(block) for _ in range(50)]), reader.warnings


def chunk(name, size):
    return name + struct.pack("<I", size) + np.random.default_rng(0).bytes(size) + bytes(size % 2)


@pytest.mark.parametrize("size", [0, 40, 0x7FFFF000, 2**31, 2**32 - 1, 10_000])
def test_a_stream_is_read_to_its_end_whatever_its_header_states(mixture, size):
    x = mixture[:, 9000:9100]
    y, warnings = read_all(with_size(wav(x), size))
    np.testing.assert_array_equal(y, x)
    assert not warnings


@pytest.mark.parametrize(("subtype", "kind"), [("PCM_24", "WAVEX"), ("DOUBLE", "WAV")])
def test_tags_are_not_audio_and_a_second_file_is_named(mixture, subtype, kind):
    data = wav(x := mixture[:, 9000:9100], subtype, format=kind)
    np.testing.assert_array_equal(read_all(data + b"LIST\x04\0\0\0INFO")[0], x)
    assert "second WAV" in read_all(data + data)[1][0]
    assert "within a sample" in read_all(data[:-1])[1][0]


KNOWN = [chunk(name, 41) for name in (b"levl", b"cart", b"minf", b"iXML")]
OTHERS = [chunk(b"Cr8r", 9), chunk(b"levl", 2**21), b"ID3\3\0\0\0\0\0\2xy", b"TAG" + b"x" * 125]


@pytest.mark.parametrize(
    "trailer", [*KNOWN, *OTHERS, OTHERS[0] + KNOWN[0], KNOWN[0][:20], bytes(512)], ids=len
)
@pytest.mark.parametrize("kind", ["WAV", "RF64"])
@pytest.mark.parametrize("block", [7, 101])
def test_whatever_follows_the_stated_end_is_not_sound(mixture, trailer, kind, block):
    data = wav(x := mixture[[0, 1, 0], 9000:9101], "PCM_24", format=kind)
    np.testing.assert_equal(read_all(data + bytes(len(data) % 2) + trailer, block), (x, []))


@pytest.mark.parametrize("trailer", [*KNOWN, KNOWN[1] + OTHERS[0]], ids=lambda one: str(one[:4]))
@pytest.mark.parametrize("rows", [[0, 1], [0, 1, 0]], ids=["even", "odd"])
def test_chunks_behind_audio_of_unknown_size_are_not_sound(mixture, tmp_path, trailer, rows):
    data = with_size(wav(x := mixture[rows, 9000:9101], "PCM_24"), 2**32 - 1) + trailer
    (tmp_path / "a.wav").write_bytes(data)
    np.testing.assert_equal([read_all(data), opened(tmp_path / "a.wav")], [(x, [])] * 2)


@pytest.mark.parametrize("first", [0, 1])
def test_a_file_and_a_stream_agree_on_tags_among_chunks(mixture, tmp_path, first):
    pieces = [chunk(b"Cr8r", 9)[:-1], OTHERS[2]]  # the chunk lacks its pad byte
    data = (
        wav(x := mixture[:, 9000:9100]) + pieces[first] + pieces[1 - first] + chunk(b"abcd", 5000)
    )
    (tmp_path / "a.wav").write_bytes(data)
    np.testing.assert_equal([read_all(data), opened(tmp_path / "a.wav")], [(x, [])] * 2)


def test_a_stream_opens_before_its_first_sample_comes(mixture):
    header = wav(mixture[:, :0], "FLOAT")
    StreamReader(file := io.BytesIO(header + bytes(99)))
    assert file.tell() == len(header)


def test_a_peak_envelope_that_ffmpeg_counts_as_audio_is_not_sound(mixture, tmp_path):
    path = tmp_path / "a.wav"
    encode(path, "pcm_s16le", x := mixture[:, 9000:9300], rf64="always", write_peak="on")
    assert b"levl" in path.read_bytes()
    np.testing.assert_equal([read_all(path.read_bytes()), opened(path)], [(x, [])] * 2)


@pytest.mark.parametrize("name", [b"LIST", b"abcd", b"RIFF"])
@pytest.mark.parametrize("size", [8, 10**5, 2**31])
def test_sound_that_looks_like_a_chunk_is_sound(mixture, name, size):
    data = wav(mixture[:, 9000:9100])
    data = data[:84] + name + struct.pack("<I", size) + data[92:]
    x = soundfile.read(io.BytesIO(data), dtype="float32")[0].T
    for stated in [400, 2**32 - 1] + [40] * (name != b"LIST"):
        np.testing.assert_equal(read_all(with_size(data, stated)), (x, []))


@pytest.mark.parametrize("size", [400, 10_000, 2**31, 2**32 - 1])
def test_a_second_file_goes_on_where_the_first_ended(mixture, size):
    x = mixture[:, 9000:9200]
    y, (warning,) = read_all(with_size(wav(x[:, :100]), size) + wav(x[:, 100:], "FLOAT"))
    np.testing.assert_array_equal(y, x)
    assert "second WAV file followed, and was read" in warning


def test_the_advice_for_a_second_file_of_another_form_works(mixture, tmp_path):
    x = mixture[:, 9000:9100]
    y, (warning,) = read_all(data := wav(x) + wav(x[:1]))
    np.testing.assert_array_equal(y, x)
    assert "was not read. Save the stream as a file" in warning
    (tmp_path / "saved").write_bytes(data)
    np.testing.assert_array_equal(opened(tmp_path / "saved")[0][0], np.tile(x[0], 2))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_what_powershell_made_of_a_wav_is_named(mixture, tmp_path, encoding):
    (path := tmp_path / "a.wav").write_bytes(wav(mixture).decode("cp437").encode(encoding))
    with pytest.raises(Fault, match="PowerShell"):
        read_all(path.read_bytes())
    with pytest.raises(FileError, match=r"PowerShell.* -o FILE"):
        opened(path)


def test_a_damaged_header_is_a_fault_and_nothing_else(mixture):
    rng, data, n_refused = np.random.default_rng(0), wav(mixture[:, :100]), 0
    for _ in range(500):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(44, size=2)] = rng.integers(256, size=2)
        try:
            read_all(damaged.tobytes()[: rng.choice([30, None])])
        except Fault:
            n_refused += 1
    assert 250 < n_refused < 500
    with pytest.raises(Fault, match="compressed"):
        read_all(wav(mixture, "ULAW"))
