import errno
import os
import wave

import numpy as np
import pytest
import soundfile

from jaxbss.io import writer as wav
from jaxbss.io.writer import CLIPPED, TOO_LONG, StreamWriter
from tests.io.making import opened


def write(path, x, form, mode="wb"):
    with open(path, mode) as file:
        writer = StreamWriter(file.fileno(), form, len(x), 16_000)
        writer.write(x)
        writer.finish()
    return writer


@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("form", ["wav", "wav16", "wav24"])
def test_a_file_holds_the_samples_and_integers_clip(tmp_path, mixture, form, mode):
    x = np.hstack([mixture[:, 9000:9100], [[2], [-2]]])
    writer = write(tmp_path / "out.wav", x, form, mode)
    y = soundfile.read(tmp_path / "out.wav")[0].T
    np.testing.assert_allclose(y, x if form == "wav" else x.clip(-1, 1), atol=2**-15)
    assert writer.warnings == (set() if form == "wav" else {CLIPPED})
    stated = int.from_bytes((tmp_path / "out.wav").read_bytes()[4:8], "little")
    assert stated == (os.path.getsize(tmp_path / "out.wav") - 8 if mode == "wb" else 2**32 - 1)


def test_an_odd_number_of_bytes_is_padded(tmp_path, mixture):
    write(path := tmp_path / "out.wav", x := mixture[[0, 1, 0], 9000:9101], "wav24")
    size = path.stat().st_size
    assert size % 2 == 0 and int.from_bytes(path.read_bytes()[4:8], "little") == size - 8
    with wave.open(str(path)) as file:
        assert file.getnframes() == 101
    np.testing.assert_equal(opened(path), (x, []))


def test_a_file_past_4_gb_becomes_rf64(tmp_path, mixture):
    x, n_samples = mixture[:, 9000:9100], 7200 * 96_000
    with open(path := tmp_path / "out.wav", "wb") as file:
        writer = StreamWriter(file.fileno(), "wav", 2, 96_000)
        # A hole in the file stands for the two hours before.
        os.lseek(file.fileno(), 8 * (n_samples - 100), os.SEEK_CUR)
        writer._n_samples = n_samples - 100
        writer.write(x)
        writer.finish()
    assert (soundfile.info(path).format, soundfile.info(path).frames) == ("RF64", n_samples)
    np.testing.assert_array_equal(soundfile.read(path, start=-100)[0].T, x)
    assert not writer.warnings


@pytest.mark.parametrize(("form", "warnings"), [("wav", {TOO_LONG}), ("f32le", set())])
def test_a_wav_past_4_gb_that_cannot_be_restated_is_warned_of(
    tmp_path, mixture, monkeypatch, form, warnings
):
    monkeypatch.setattr(wav, "MAX_WAV_BYTES", 1000)
    assert write(tmp_path / "out", mixture, form, "ab").warnings == warnings


def test_what_a_file_held_before_is_left_alone(tmp_path, mixture):
    (path := tmp_path / "out").write_bytes(b"earlier")
    write(path, mixture, "wav", "ab")
    assert path.read_bytes().startswith(b"earlierRIFF")


def test_a_pipe_that_seems_to_seek_gets_one_plain_header(mixture, monkeypatch):
    monkeypatch.setattr(os, "lseek", lambda *_: 0)  # as on Windows
    reading, writing = os.pipe()
    with open(reading, "rb") as far:
        with open(writing, "wb"):
            writer = StreamWriter(writing, "wav16", 2, 16_000)
            writer.write(mixture[:, :100])
            writer.finish()
        assert len(far.read()) == 44 + 400


def test_windows_closed_pipe_is_a_broken_pipe_and_a_files_error_is_not(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    reading, writing = os.pipe()
    with open(reading), open(writing, "w"), open(tmp_path / "out", "wb") as file:
        writers = [StreamWriter(one, "s16le", 1, 8000) for one in (writing, file.fileno())]
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", refuse)
            for writer, kind in zip(writers, (BrokenPipeError, OSError), strict=True):
                with pytest.raises(OSError) as caught:
                    writer.write(np.zeros((1, 9)))
                assert caught.type is kind
