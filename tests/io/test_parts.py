import struct
from itertools import product

import numpy as np
import pytest

from jaxbss.io.formats import FileError
from tests.io.making import encode, error_of, opened, patch

CODECS = {"m4a": "aac", "mka": "flac", "wma": "wmav2", "tta": "tta", "flv": "aac"}
OPUS = {"format": "OGG", "subtype": "OPUS"}
COVER = np.random.default_rng(0).bytes(60_000)
ID3 = b"ID3\3\0\0\0\3\x54\x60" + COVER


def ape_tag(with_header):
    item = struct.pack("<II", len(COVER), 2) + b"Cover Art (Front)\0" + COVER
    header, footer = (
        b"APETAGEX" + struct.pack("<IIII8x", 2000, len(item) + 32, 1, with_header << 31 | flag)
        for flag in (1 << 29, 0)
    )
    return header * with_header + item + footer


@pytest.fixture
def make(save, tmp_path):
    def make(kind, x):
        if kind in CODECS:
            return encode(tmp_path / f"part.{kind}", CODECS[kind], x)
        if kind == "bare-mp3":
            return encode(tmp_path / "part.mp3", "mp3", x, write_xing="0")
        return save(f"part.{kind}", x, **(OPUS if kind == "opus" else {}))

    return make


JOINS = [
    *(f"{kind} {kind}" for kind in ("mp3", "ogg", "opus", "flac", "wav", "aiff", "m4a", "mka")),
    *("mp3 bare-mp3", "bare-mp3 mp3", "flac mp3", "mp3 flac", "ogg opus flac", "wav mp3"),
]


@pytest.mark.parametrize(
    ("kinds", "tagged"), [*product(JOINS, (0, 1)), ("wma wma", 0), ("tta tta", 0), ("flv flv", 0)]
)
def test_joined_files_are_read_one_after_another(make, mixture, tmp_path, kinds, tagged):
    contents, expected = [], []
    for kind, length in zip(kinds.split(), (30_000, 4000, 9000), strict=False):
        path = make(kind, mixture[:, -length:])
        contents.append(path.read_bytes())
        expected.append(opened(path)[0])
    between = tagged * (b"TAG" + bytes(125) + ID3)
    (tmp_path / "joined").write_bytes(between.join(contents))
    np.testing.assert_equal(opened(tmp_path / "joined"), (np.hstack(expected), []))


@pytest.mark.parametrize("format", ["WAV", "RF64"])
def test_a_file_behind_a_wav_from_a_pipe_is_found(save, mixture, format):
    patch(path := save("a.wav"), b"data", 4, b"\xff" * 4)
    path.write_bytes(path.read_bytes() + save("b.wav", format=format).read_bytes())
    np.testing.assert_equal(opened(path), (np.tile(mixture, 2), []))


def test_joined_files_may_differ_in_rate_and_channels(save, mixture):
    path = save("a.flac", mixture[0, :8000], 8000)
    path.write_bytes(path.read_bytes() + save("b.flac").read_bytes())
    samples, notes = opened(path)
    assert notes == ["resampled", "padded"] and samples[:, :16_000].any(axis=1).tolist() == [1, 0]
    np.testing.assert_array_equal(samples[:, 16_000:], mixture)


@pytest.mark.parametrize("loud_first", [False, True])
def test_a_variable_rate_mp3_without_a_length_header_is_whole(save, mixture, loud_first):
    x = np.hstack([mixture, 0 * mixture][:: 1 if loud_first else -1])
    patch(path := save("take.mp3", x, bitrate_mode="VARIABLE"), b"Xing", 0, bytes(4))
    samples, notes = opened(path)
    assert not notes and error_of(samples[:, 576 + 1105 :], x) < 0.1


@pytest.mark.parametrize("name", ["take.mp3", "take.flac"])
@pytest.mark.parametrize("with_header", [False, True])
def test_covers_are_not_audio(save, name, with_header):
    whole, _ = opened(path := save(name))
    path.write_bytes(ID3 + path.read_bytes() + ape_tag(with_header) + b"TAG" + bytes(125))
    np.testing.assert_equal(opened(path), (whole, []))


def test_padding_behind_a_tag_does_not_hide_a_join(save):
    whole, _ = opened(path := save("take.mp3"))
    path.write_bytes(2 * (ID3 + bytes(99) + path.read_bytes()))
    np.testing.assert_equal(opened(path), (np.tile(whole, 2), []))


def test_a_whole_flac_is_read_in_place(save, monkeypatch):
    monkeypatch.setattr("jaxbss.io.audio.Spool", None)
    assert opened(save("take.flac"))[0].shape == (2, 48_000)


def test_a_flac_that_holds_more_than_it_states_is_whole(save, mixture):
    patch(path := save("take.flac"), b"fLaC", 22, struct.pack(">I", 16_000))
    np.testing.assert_array_equal(opened(path)[0], mixture)


@pytest.mark.parametrize("name", ["take.mp3", "take.ogg"])
def test_unknown_bytes_after_the_audio_are_reported(save, name):
    whole, _ = opened(path := save(name))
    path.write_bytes(path.read_bytes() + COVER)
    np.testing.assert_equal(opened(path), (whole, ["unread"]))


@pytest.mark.parametrize("kind", ["mp3", "bare-mp3", "ogg", "opus", "flac", "m4a", "mka"])
@pytest.mark.parametrize("filler", [bytes(1500), COVER[:1500]], ids=["zeros", "noise"])
def test_damage_in_the_middle_is_never_silent(make, mixture, kind, filler):
    content = bytearray((path := make(kind, np.tile(mixture, 2))).read_bytes())
    content[len(content) // 2 : len(content) // 2 + len(filler)] = filler
    path.write_bytes(content)
    try:
        assert {"damaged", "gap"} & set(opened(path)[1])
    except FileError as error:
        assert "damaged" in str(error)


def test_too_many_parts_are_refused(save, mixture):
    path = save("take.wav", mixture[:, :1])
    path.write_bytes(1001 * path.read_bytes())
    with pytest.raises(FileError, match="over 1000 files"):
        opened(path)
