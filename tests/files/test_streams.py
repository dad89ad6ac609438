import io
import os
import struct

import numpy as np
import pytest
import soundfile

from jaxbss.files.errors import Fault
from jaxbss.files.streams import StreamReader, StreamWriter


def wav(x, subtype="PCM_16", **form):
    soundfile.write(file := io.BytesIO(), x.T, 16_000, subtype, **{"format": "WAV"} | form)
    return file.getvalue()


def with_size(data, size):
    at = data.index(b"data") + 4
    return data[:at] + struct.pack("<I", size) + data[at + 4 :]


def read_all(data):
    reader = StreamReader(io.BytesIO(data))
    return np.hstack([reader.read(7) for _ in range(20)]), reader.warnings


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


@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("form", ["wav", "wav16", "wav24"])
def test_a_file_holds_the_samples_and_integers_clip(tmp_path, mixture, form, mode):
    x = np.hstack([mixture[:, 9000:9100], [[2], [-2]]])
    with open(tmp_path / "out.wav", mode) as file:
        writer = StreamWriter(file.fileno(), form, 2, 16_000)
        writer.write(x)
        writer.finish()
    y = soundfile.read(tmp_path / "out.wav")[0].T
    np.testing.assert_allclose(y, x if form == "wav" else x.clip(-1, 1), atol=2**-15)
    assert writer.has_clipped == (form != "wav")
    stated = int.from_bytes((tmp_path / "out.wav").read_bytes()[4:8], "little")
    assert stated == (os.path.getsize(tmp_path / "out.wav") - 8 if mode == "wb" else 2**32 - 1)
