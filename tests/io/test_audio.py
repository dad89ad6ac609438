import os
import struct
import subprocess
import sys
import warnings

import numpy as np
import psutil
import pytest
import scipy.io.wavfile
import soundfile

from jaxbss.io.audio import open_recording, read_audio
from jaxbss.io.formats import FileError
from jaxbss.io.writer import source_writer
from tests.io.making import patch

LOSSLESS = [
    *({"format": "WAV", "subtype": s} for s in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
    *({"format": f} for f in ("WAVEX", "RF64", "W64", "FLAC", "AIFF", "CAF", "AU")),
    {"format": "WAV", "endian": "BIG"},
]
LOSSY = [
    {"format": "WAV", "subtype": "PCM_U8"},
    {"format": "WAV", "subtype": "IMA_ADPCM"},
    {"format": "OGG", "subtype": "VORBIS"},
    {"format": "OGG", "subtype": "OPUS"},
    {"format": "MP3"},
    {"format": "MP3", "bitrate_mode": "CONSTANT", "compression_level": 0.8},
]


def name_of(form):
    return "-".join(map(str, form.values()))


@pytest.mark.parametrize("form", LOSSLESS, ids=name_of)
def test_lossless_forms_give_the_same_samples_whatever_their_suffix(save, mixture, form):
    samples, rate = read_audio(save("take.RAW", **form))
    assert (samples.dtype, rate) == (np.float32, 16_000)
    np.testing.assert_array_equal(samples, mixture)


@pytest.mark.parametrize("form", LOSSY, ids=name_of)
def test_lossy_forms_are_close_and_not_delayed(save, mixture, form):
    samples, _ = read_audio(save("take", **form))
    error = samples[:, : mixture.shape[1]] - mixture
    assert np.sum(error**2) < 0.1 * np.sum(mixture**2)


@pytest.mark.parametrize("form", [*LOSSY, {"format": "FLAC"}], ids=name_of)
def test_reads_in_any_order_give_the_samples_of_one_read(save, form):
    path = save("take", **form)
    whole, _ = read_audio(path)
    spans = [(0, 999), (999, 9000), (7000, 20_000), (8000, 8001), (40_000, 10**6), (5, 5), (3, 700)]
    spans += np.sort(np.random.default_rng(0).integers(0, 50_000, (10, 2))).tolist()
    with open_recording(path) as recording:
        for start, stop in spans:
            np.testing.assert_array_equal(recording.read(start, stop), whole[:, start:stop])


def test_blocks_tile_the_recording(save, mixture, monkeypatch):
    monkeypatch.setattr("jaxbss.io.audio.VALUES_PER_READ", 14_000)
    with open_recording(save("take.wav")) as recording:
        blocks = list(recording.blocks())
    assert len(blocks) == 7
    np.testing.assert_array_equal(np.hstack(blocks), mixture)


@pytest.mark.parametrize("form", LOSSLESS + LOSSY, ids=name_of)
@pytest.mark.parametrize("kept", [0.6, 0.97])
def test_a_file_cut_short_is_reported_as_such(save, form, kept):
    path = save("take", **form)
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(FileError, match="cut short"):
        read_audio(path)


def test_metadata_after_the_audio_is_no_fault(save, mixture):
    path = save("take.wav")
    path.write_bytes(path.read_bytes() + b"iXML" + struct.pack("<I", 9000) + b"<" * 9000)
    np.testing.assert_array_equal(read_audio(path)[0], mixture)


def test_a_flac_header_that_claims_weeks_allocates_nothing_large(save):
    path = save("take.flac")
    patch(path, b"fLaC", 21, b"\xff" * 5)
    with pytest.raises(FileError, match="cut short"):
        read_audio(path)


def test_a_flac_of_unstated_length_is_measured(save, mixture):
    path = save("take.flac")
    patch(path, b"fLaC", 22, bytes(4))
    with open_recording(path) as recording:
        np.testing.assert_array_equal(recording.read(40_000, 50_000), mixture[:, 40_000:])


def test_an_mp3_without_a_length_header_is_measured(save, mixture):
    path = save("take.mp3", bitrate_mode="CONSTANT", compression_level=0.5)
    patch(path, b"Info", 0, bytes(4))
    assert 0 <= read_audio(path)[0].shape[1] - mixture.shape[1] < 3000


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\0\0\0\x20ftypM4A \0\0\0\0M4A mp42isom" + bytes(200), "header is damaged"),
        (b"\x1aE\xdf\xa3" + bytes(200), "header is damaged"),
        (b"a shopping list\n" * 99, "not a format"),
        (b"RIFF\0\1\0\0AVI LIST" + bytes(200), "cut short"),
        (b"RIFF\0\1\0\0WAVEfmt \x10\0\0\0\1\0", "cut short"),
    ],
)
def test_other_content_is_refused_for_its_cause(tmp_path, content, cause):
    (tmp_path / "take.wav").write_bytes(content)
    with pytest.raises(FileError, match=cause):
        read_audio(tmp_path / "take.wav")


def test_what_is_no_file_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("pipe", "pipe"), (".", "folder"), ("no", "no such"), ("n" * 999, "long")]:
        with pytest.raises(FileError, match=cause):
            read_audio(tmp_path / name)


def test_stacked_files_are_padded_to_the_longest(save, mixture):
    samples, _ = read_audio(save("a.flac", mixture[0, :-37]), save("b.wav", mixture))
    np.testing.assert_array_equal(samples[0], np.pad(mixture[0, :-37], (0, 37)))
    np.testing.assert_array_equal(samples[1:], mixture)


def test_files_of_different_recordings_do_not_stack(save, mixture):
    with pytest.raises(FileError, match=r"1\.0 s.*3\.0 s"):
        read_audio(save("a.wav"), save("b.wav", mixture[:, :16_000]))


def tone(rate, seconds=1):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(seconds * rate) / rate)


def test_stacked_files_take_the_highest_rate(save):
    paths = [save(f"{rate}.wav", tone(rate), rate) for rate in (16_000, 44_100)]
    with open_recording(*paths) as recording:
        assert (recording.sample_rate, recording.n_samples) == (44_100, 44_100)
        assert [note.kind for note in recording.notes] == ["resampled"]
        np.testing.assert_allclose(*recording.read(1000, 43_000), atol=1e-3)


@pytest.mark.parametrize("value", [3e38, np.inf])
def test_broken_floats_stay_broken_through_resampling_without_a_warning(save, value):
    broken = save("a.wav", np.full(24_000, value), 8000, subtype="FLOAT")
    samples, _ = read_audio(broken, save("b.wav"))
    assert np.isfinite(samples).all(axis=1).tolist() == [False, True, True]


def test_devices_keep_their_own_rate_length_and_chosen_channels(save, mixture):
    paths = save("a.wav"), save("unused.wav"), save("b.wav", mixture[:, :900], 8000)
    with open_recording(*paths, channels=[1, 5, 4], sync=True) as recording:
        first, second = recording.devices
        assert (first.sample_rate, second.sample_rate, recording.notes) == (16_000, 8000, ())
        np.testing.assert_array_equal(first.read(5, 10**6), mixture[1:, 5:])
        np.testing.assert_array_equal(second.read(0, 10**6), mixture[::-1, :900])
    with pytest.raises(FileError, match="channels 0 to 5"), open_recording(*paths, channels=[6]):
        pass


def independent_reading(path):
    if "ulaw" in path.name:  # SciPy lacks it
        return soundfile.read(path, always_2d=True)[0].T
    with warnings.catch_warnings(action="ignore"):
        _, values = scipy.io.wavfile.read(path)
    scale = 1 if values.dtype.kind == "f" else 2 ** (8 * values.itemsize - 1)
    return values.reshape(len(values), -1).T / scale - (values.dtype.kind == "u")


def test_public_header_variants_are_read_rightly_or_refused_for_their_cause(data):
    paths = sorted(data.glob("wav_formats/*/*.wav"))
    assert paths
    for path in paths:
        if "24bit-4byte" in path.name:
            with pytest.raises(FileError, match="padded to 4 bytes"):
                read_audio(path)
        else:
            expected = independent_reading(path)
            np.testing.assert_allclose(read_audio(path)[0], expected, atol=1e-7, err_msg=path.name)


@pytest.mark.parametrize("format", ["wav", "wav16", "wav24", "flac"])
def test_a_time_reference_survives_writing_and_reading(tmp_path, mixture, format):
    with source_writer([tmp_path / "a"], 99, 16_000, format, 2**33 + 5) as writer:
        writer.append(mixture[:1, :99])
    with open_recording(tmp_path / "a") as recording:
        assert recording.time_reference == 2**33 + 5


def test_a_time_reference_follows_the_rate(tmp_path, save, mixture):
    with source_writer([tmp_path / "a"], 24_000, 8000, "wav", 1000) as writer:
        writer.append(mixture[:1, :24_000])
    with open_recording(tmp_path / "a", save("b.wav")) as recording:
        assert recording.time_reference == 2000


@pytest.mark.parametrize("form", LOSSLESS + LOSSY[1:], ids=name_of)
def test_a_whole_file_has_no_notes_and_knows_if_it_is_lossy(save, form):
    with open_recording(save("take", **form)) as recording:
        assert (recording.notes, recording.lossy) == ((), form in LOSSY)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.ogg", "a.mp3"])
def test_nothing_stays_open_or_on_disk(save, tmp_path, monkeypatch, name):
    path, scratch = save(name), tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr("tempfile.tempdir", None)
    monkeypatch.setattr("jaxbss.io.readers.MAX_SPOOL_IN_MEMORY", 1)
    whole, before, kept = path.read_bytes(), psutil.Process().num_fds(), []
    for content in (whole, 2 * whole, whole[:9999], whole[:30]):
        path.write_bytes(content)
        try:
            with open_recording(path) as recording:
                kept.append(recording)
        except FileError as error:
            kept.append(error)
    assert (psutil.Process().num_fds(), os.listdir(scratch)) == (before, [])


def test_a_file_that_shrinks_while_it_is_open_is_reported(save):
    with open_recording(path := save("a.wav")) as recording:
        os.truncate(path, 999)
        with pytest.raises(FileError, match="shrank"):
            recording.read(0, 48_000)


def test_a_plain_wav_needs_no_heavy_import(save):
    code = (
        "import sys; from jaxbss.io.audio import read_audio; read_audio(sys.argv[1]); "
        "print(*{'jax', 'av', 'scipy', 'soundfile'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, save("a.wav")]).strip() == b""
