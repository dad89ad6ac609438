"""What `arecord -f S24_LE` writes: 24 bits in the low end of 32, and a header that says 32."""

import io
import struct

import numpy as np
import pytest

from jaxbss.io.formats import Encoding, FileError
from jaxbss.io.streams import StreamReader
from tests.io.making import opened, patch

ZEROS, SIGNS = 2**24 - 1, -1


def arecord(x, mask, size=None):
    data = (np.int32(x.T * 2**23) & mask).tobytes()
    size = size or len(data)
    form = struct.pack("<IHHIIHH", 16, 1, len(x), 16_000, 64_000 * len(x), 4 * len(x), 32)
    return b"RIFF%bWAVEfmt %bdata%b%b" % (
        struct.pack("<I", size + 36),
        form,
        struct.pack("<I", size),
        data,
    )


def streamed(data, raw=None):
    reader = StreamReader(io.BytesIO(data), raw)
    return np.hstack([reader.read(256) for _ in range(600)]), reader.warnings


@pytest.mark.parametrize("mask", [ZEROS, SIGNS])
@pytest.mark.parametrize("size", [None, 2**31])
def test_a_file_is_read_at_its_level_even_after_long_silence(tmp_path, mixture, mask, size):
    x = np.pad(mixture, ((0, 0), (100_000, 0)))
    (tmp_path / "take.wav").write_bytes(arecord(x, mask, size))
    np.testing.assert_equal(opened(tmp_path / "take.wav"), (x, ["low-bits"]))


@pytest.mark.parametrize(
    ("change", "format"),
    [
        (lambda x: np.hstack([x / 512] * 3 + [x]), "WAV"),
        (lambda x: x / 512, "WAVEX"),
        (lambda x: x / 2**12 + 2.0**-8, "WAV"),
        (lambda x: 0 * x, "WAV"),
    ],
    ids=["a quiet start", "quiet, from another program", "faint on an offset", "silence"],
)
def test_true_32_bit_samples_are_left_alone(save, mixture, change, format):
    x = change(mixture)
    np.testing.assert_equal(opened(save("a.wav", x, format=format, subtype="PCM_32")), (x, []))


def test_a_header_that_states_24_valid_bits_at_the_other_end_is_refused(save, mixture):
    path = save("take.wav", np.float64(mixture) * 0.9 / 256, format="WAVEX", subtype="PCM_32")
    patch(path, b"fmt ", 26, b"\x18")
    with pytest.raises(FileError, match="use -f S32_LE"):
        opened(path)


@pytest.mark.parametrize("raw", [None, Encoding("<i", 4, 2, 16_000)])
def test_a_stream_padded_with_zeros_is_read_rightly(mixture, raw):
    x = np.pad(mixture[:, 9000:], ((0, 0), (1024, 0)))
    y, (warning,) = streamed(arecord(x, ZEROS)[44 * bool(raw) :], raw)
    np.testing.assert_array_equal(y, x)
    assert "read as 24-bit" in warning


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_stream_padded_with_signs_gets_the_cure_and_a_quiet_start_does_not(mixture, repeats):
    x = np.tile(mixture[:, :40_000], repeats)
    y, (warning,) = streamed(arecord(x, SIGNS))
    np.testing.assert_array_equal(y, x / 256)
    assert "48 dB too quiet" in warning and "-f S32_LE" in warning
    x[:, 30_000:] *= 256
    np.testing.assert_equal(streamed(arecord(x, SIGNS)), (x / 256, []))
