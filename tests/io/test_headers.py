import os
import struct

import numpy as np
import pytest
import soundfile

from jaxbss.io.audio import open_recording
from jaxbss.io.formats import FileError
from tests.io.making import error_of, opened, patch

# The marker before the size of the audio, its distance from it, and its layout.
SIZE_FIELDS = {
    "WAV": (b"data", 4, "<I"),
    "WAVEX": (b"data", 4, "<I"),
    "RF64": (b"ds64", 16, "<Q"),
    "W64": (b"data", 16, "<Q"),
    "AIFF": (b"SSND", 4, ">I"),
    "CAF": (b"data", 4, ">Q"),
    "AU": (b".snd", 8, ">I"),
}
TAGS = b"LIST" + struct.pack("<I", 12) + b"INFOINAM" + bytes(4)


def state_size(path, format, size):
    marker, offset, layout = SIZE_FIELDS[format]
    patch(path, marker, offset, struct.pack(layout, size))


@pytest.mark.parametrize(
    ("format", "size"),
    [
        *(("WAV", size) for size in (0x7FFFFFFF, 0xFFFFFFFF, 0x7FFFF000 // 9 * 9, 0x7FFF0000)),
        ("AIFF", 0x7F000000 // 9 * 9 + 8),
        ("CAF", 2**64 - 1),
        ("W64", 2**63 - 1),
        ("AU", 0xFFFFFFFF),
    ],
)
def test_a_file_written_to_a_pipe_is_read_to_its_end(save, mixture, format, size):
    x = mixture[[0, 1, 0]]
    state_size(path := save("take", x, format=format, subtype="PCM_24"), format, size)
    np.testing.assert_equal(opened(path), (x, []))


@pytest.mark.parametrize("size", [0xFFFFFFFF, 0x7FFFF000, 4_608_000_000 % 2**32])
def test_a_wav_larger_than_its_size_field_is_read_to_its_end(save, size):
    x = np.arange(80, dtype=np.float32).reshape(8, 10)
    state_size(path := save("take.wav", x[:, :0], 48_000, subtype="FLOAT"), "WAV", size)
    with path.open("r+b") as file:
        file.seek(4_608_000_000 - x.nbytes, os.SEEK_END)
        file.write(x.T.tobytes())
    with open_recording(path) as recording:
        assert recording.n_samples == 3000 * 48_000
        np.testing.assert_array_equal(recording.read(recording.n_samples - 10, 2**40), x)


@pytest.mark.parametrize("format", SIZE_FIELDS)
@pytest.mark.parametrize("size", [0, 40_000])
@pytest.mark.parametrize("silent", [slice(0), slice(20_000), slice(9000, None)], ids=str)
def test_audio_past_the_stated_end_is_read_with_a_note(save, mixture, format, size, silent):
    x = mixture.copy()
    x[:, silent] = 0
    state_size(path := save("take", x, format=format), format, size)
    np.testing.assert_equal(opened(path), (x, ["unfinished-header"]))


@pytest.mark.parametrize("subtype", ["ULAW", "IMA_ADPCM", "MS_ADPCM"])
def test_coded_audio_past_the_stated_end_is_read_too(save, mixture, subtype):
    state_size(path := save("take.wav", subtype=subtype), "WAV", 4096)
    samples, notes = opened(path)
    assert error_of(samples, mixture) < 0.1 and notes == ["unfinished-header"]


def test_audio_that_looks_like_a_chunk_is_audio(save):
    path = save("take.wav")
    patch(path, b"data", 8 + 40_000, b"abcd" + struct.pack("<I", 8))
    whole, _ = opened(path)
    state_size(path, "WAV", 40_000)
    np.testing.assert_equal(opened(path), (whole, ["unfinished-header"]))


@pytest.mark.parametrize(
    "trailer",
    [TAGS, TAGS + b"junk", TAGS[:-5], bytes(512), b"TAG" + b"x" * 125, b"ID3\3\0\0\0\0\0\2xy"],
)
def test_what_follows_the_audio_is_not_taken_for_it(save, mixture, trailer):
    path = save("take.wav")
    path.write_bytes(path.read_bytes() + trailer)
    np.testing.assert_equal(opened(path), (mixture, []))


def test_tags_behind_a_pipe_are_not_taken_for_audio(save, mixture):
    state_size(path := save("take.wav"), "WAV", 0x7FFF0000)
    path.write_bytes(path.read_bytes() + TAGS)
    np.testing.assert_equal(opened(path), (mixture, []))


@pytest.mark.parametrize("format", ["W64", "CAF"])
def test_a_header_repeated_in_a_pipe_is_not_taken_for_audio(save, mixture, format):
    whole = save("take", format=format).read_bytes()
    empty = (path := save("take", mixture[:, :0], format=format)).read_bytes()
    path.write_bytes(2 * empty + whole[len(empty) :] + whole[: len(empty)])
    np.testing.assert_array_equal(opened(path)[0], mixture)


def test_a_second_data_chunk_is_reported(save, mixture):
    path = save("take.wav")
    content = path.read_bytes()
    path.write_bytes(content + content[content.index(b"data") :])
    np.testing.assert_equal(opened(path), (mixture, ["unread"]))


@pytest.mark.parametrize("format", ["AIFF", "CAF", "AU"])
@pytest.mark.parametrize("subtype", ["PCM_S8", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAW"])
@pytest.mark.parametrize("endian", ["BIG", "LITTLE"])
def test_every_plain_encoding_is_read_as_libsndfile_reads_it(save, format, subtype, endian):
    endian = endian if soundfile.check_format(format, subtype, endian) else "FILE"
    path = save("take", format=format, subtype=subtype, endian=endian)
    np.testing.assert_equal(opened(path), (soundfile.read(path, dtype="float32")[0].T, []))


@pytest.mark.parametrize("rate", [0, 2**31])
def test_an_impossible_rate_is_refused(save, rate):
    patch(path := save("take.wav"), b"fmt ", 12, struct.pack("<I", rate))
    with pytest.raises(FileError, match="sample rate"):
        opened(path)
