import os
import subprocess
import sys
import time
import wave

import numpy as np
import psutil
import pytest
import soundfile

from jaxbss.io.formats import FORMATS
from jaxbss.io.writer import source_writer

RAMPS = np.linspace(-1, 0.5, 2002, dtype=np.float32).reshape(2, 1001)


@pytest.fixture
def write(tmp_path):
    def write(format, sources=RAMPS, rate=8000, time_reference=None):
        paths = [tmp_path / f"{name}{FORMATS[format].suffix}" for name in "ab"]
        for path in paths:
            path.unlink(missing_ok=True)
        with source_writer(paths, sources.shape[1], rate, format, time_reference) as writer:
            writer.append(sources[:, :30])
            assert not any(path.exists() for path in paths)
            writer.append(sources[:, 30:])
        assert sorted(tmp_path.iterdir()) == paths
        return paths, writer.notes

    return write


def samples_of(paths):
    return np.array([soundfile.read(path)[0] for path in paths])


@pytest.mark.parametrize("format", FORMATS)
def test_samples_are_right_to_half_a_step(write, format, monkeypatch):
    monkeypatch.setattr("jaxbss.io.writer.SAMPLES_PER_BLOCK", 300)
    paths, notes = write(format)
    assert not notes
    assert np.abs(samples_of(paths) - RAMPS).max() <= 2.0 ** -FORMATS[format].bits


def test_floats_above_full_scale_are_kept(write):
    paths, [note] = write("wav", 10 * RAMPS)
    np.testing.assert_array_equal(samples_of(paths), 10 * RAMPS)
    assert "20.0 dB above full scale" in note.message


@pytest.mark.parametrize("format", ["wav16", "wav24", "flac"])
@pytest.mark.parametrize("level", [4, -4, -1])
def test_one_gain_keeps_all_sources_from_clipping(write, format, level):
    paths, [note] = write(format, level * RAMPS)
    step = 2.0 ** (1 - FORMATS[format].bits)
    np.testing.assert_allclose(samples_of(paths), np.sign(level) * RAMPS, atol=1.5 * step)
    assert note.kind == "turned-down" and ("12.0 dB" in note.message) == (abs(level) == 4)


@pytest.mark.parametrize(("format", "width"), [("wav16", 2), ("wav24", 3)])
def test_integer_wav_opens_with_the_standard_library(write, format, width):
    [path, _], _ = write(format, time_reference=5)
    with wave.open(str(path)) as file:
        assert file.getparams()[:4] == (1, width, 8000, 1001)
    assert int.from_bytes(path.read_bytes()[4:8], "little") + 8 == path.stat().st_size


def test_a_later_run_gives_the_same_bytes(write, tmp_path):
    def flac():
        with source_writer([path := tmp_path / "c"], 1001, 8000, "flac", 5) as writer:
            writer.append(RAMPS[:1])
        content = path.read_bytes()
        path.unlink()
        return content

    def run():
        return [
            write(format, time_reference=5)[0][0].read_bytes() for format in ("wav", "wav16")
        ] + [flac()]

    first = run()
    time.sleep(1.01)
    assert run() == first


@pytest.mark.parametrize("format", ["wav", "wav16", "wav24"])
@pytest.mark.parametrize(("spare", "container"), [(0, "WAV"), (-1, "RF64")])
def test_what_wav_cannot_hold_is_rf64(write, monkeypatch, format, spare, container):
    n_bytes = 1001 * FORMATS[format].bits // 8
    monkeypatch.setattr("jaxbss.io.writer.MAX_WAV_BYTES", n_bytes + spare)
    paths, _ = write(format)
    assert soundfile.info(paths[0]).format == container
    np.testing.assert_allclose(samples_of(paths), RAMPS, atol=2e-5)


@pytest.mark.parametrize("rate", [11_025, 65_533, 384_000, 655_340])
def test_flac_holds_odd_and_high_rates(write, rate):
    assert soundfile.info(write("flac", rate=rate)[0][0]).samplerate == rate


@pytest.mark.parametrize("rate", [96_001, 768_000])
def test_a_rate_that_flac_cannot_hold_is_refused_before_the_work(write, tmp_path, rate):
    with pytest.raises(ValueError, match=f"FLAC cannot hold a rate of {rate} Hz"):
        write("flac", rate=rate)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("format", FORMATS)
def test_files_are_closed_before_they_are_renamed(tmp_path, monkeypatch, format):
    paths, before = [tmp_path / "Dr. A", tmp_path / "Dr. B"], psutil.Process().num_fds()

    def replace(part, path):
        assert psutil.Process().num_fds() == before
        os.replace(part, path)

    monkeypatch.setattr("pathlib.Path.replace", replace)
    with source_writer(paths, 1001, 8000, format) as writer:
        writer.append(RAMPS)
    np.testing.assert_allclose(samples_of(paths), RAMPS, atol=2e-5)


def test_an_interruption_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), source_writer([tmp_path / "a.wav"], 1001, 8000):
        raise KeyboardInterrupt
    assert not os.listdir(tmp_path)


def test_a_disk_without_room_is_found_before_the_work(tmp_path):
    with pytest.raises(OSError, match="disk is full"), source_writer([tmp_path / "a"], 2**60, 8000):
        pass


def test_the_formats_and_atomic_writes_need_no_numpy():
    code = "import sys, jaxbss.io.formats, jaxbss.io.archive; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
