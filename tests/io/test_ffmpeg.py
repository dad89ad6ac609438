import os
import socket
import tracemalloc

import numpy as np
import pytest

from jaxbss.io import ffmpeg
from jaxbss.io.audio import open_recording
from jaxbss.io.formats import FileError
from tests.io.making import encode, error_of, opened, patch

FORMS = [("m4a", "aac"), ("mp4", "alac"), ("mov", "pcm_s24le"), ("mkv", "flac"), ("wv", "wavpack")]
DASH = """<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-on-demand:2011"
 type="static" mediaPresentationDuration="PT3S"><Period><AdaptationSet mimeType="audio/aac">
<Representation id="0" bandwidth="1"><BaseURL>{}</BaseURL></Representation>
</AdaptationSet></Period></MPD>"""


@pytest.mark.parametrize(("suffix", "codec"), FORMS)
def test_other_formats_are_read_without_delay(tmp_path, mixture, suffix, codec):
    path = encode(tmp_path / f"take.{suffix}", codec, mixture).rename(tmp_path / "a:b %d.wav")
    with open_recording(path) as recording:
        assert (recording.notes, recording.lossy) == ((), codec == "aac")
        assert 0 <= recording.n_samples - mixture.shape[1] < 1024
        assert error_of(recording.read(0, 10**6), mixture) <= 0.01 * recording.lossy


def test_opus_in_webm_is_read_without_delay(tmp_path, mixture):
    samples, notes = opened(encode(tmp_path / "a.webm", "libopus", mixture, rates=[48_000]))
    assert not notes and error_of(samples, mixture) < 0.1


@pytest.mark.parametrize("suffix", ["mka", "m4a", "avi"])
def test_a_tag_that_is_not_utf_8_does_no_harm(tmp_path, mixture, suffix):
    path = encode(tmp_path / f"a.{suffix}", "aac", mixture, tags={"title": "Jose talks"})
    whole = opened(path)
    patch(path, b"Jose talks", 3, b"\xe9")
    np.testing.assert_equal(opened(path), whole)


def test_mp3_inside_wav_is_read(tmp_path, mixture):
    samples, notes = opened(encode(tmp_path / "take.wav", "mp3", mixture))
    assert not notes and error_of(samples[:, 1105:], mixture) < 0.1


@pytest.mark.parametrize(("suffix", "codec"), [("mov", "pcm_s16le"), ("mkv", "flac")])
def test_eight_channels_keep_their_order(tmp_path, mixture, suffix, codec):
    x = mixture[0].reshape(8, -1)
    np.testing.assert_equal(opened(encode(tmp_path / f"take.{suffix}", codec, x)), (x, []))


@pytest.mark.parametrize(("suffix", "codec"), FORMS[:4])
def test_the_tracks_of_a_video_are_channels(tmp_path, mixture, suffix, codec):
    path = encode(tmp_path / f"take.{suffix}", codec, mixture[:1], mixture[1:], video=True)
    samples, notes = opened(path)
    assert not notes and error_of(samples, mixture) <= 0.01 * (codec == "aac")


def test_a_track_that_begins_late_stays_in_step(tmp_path, mixture):
    path = encode(tmp_path / "a.mkv", "flac", mixture, mixture[:1, 8000:], starts=[0, 8000])
    samples, notes = opened(path)
    assert notes == ["padded", "tracks"] and not samples[2, :8000].any()
    np.testing.assert_array_equal(samples[2, 8000:], samples[0, 8000:])


def test_tracks_may_differ_in_rate(tmp_path):
    tones = [np.sin(2000 * np.arange(rate)[None] / rate) / 2 for rate in (8000, 16_000)]
    samples, notes = opened(encode(tmp_path / "a.mkv", "flac", *tones, rates=[8000, 16_000]))
    assert notes == ["resampled"]
    np.testing.assert_allclose(*samples[:, 500:-500], atol=1e-3)


def test_what_follows_a_dropout_keeps_its_time(tmp_path, mixture):
    def spoil(_, packets):
        return [packet for packet in packets if not 1 < packet.pts * packet.time_base < 2]

    path = encode(tmp_path / "a.mkv", "flac", mixture, spoil=spoil)
    samples, notes = opened(path)
    assert notes == ["gap"] and not samples[:, 20_000:30_000].any()
    np.testing.assert_array_equal(samples[:, 36_000:], mixture[:, 36_000:])


def test_a_track_in_an_unknown_codec_is_reported(tmp_path, mixture):
    path = encode(tmp_path / "a.mkv", "flac", mixture, mixture)
    path.write_bytes(path.read_bytes().replace(b"A_FLAC", b"A_NEWS", 1))
    np.testing.assert_equal(opened(path), (mixture, ["unread"]))


@pytest.mark.parametrize(("suffix", "codec"), [*FORMS, ("avi", "pcm_s16le")])
def test_a_file_cut_short_is_reported_as_such(tmp_path, mixture, suffix, codec):
    path = encode(tmp_path / f"take.{suffix}", codec, mixture)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(FileError, match="cut short"):
        opened(path)


def test_bytes_at_which_ffmpeg_stops_are_reported(tmp_path, mixture):
    path = encode(tmp_path / "take.tta", "tta", mixture)
    path.write_bytes(path.read_bytes() + np.random.default_rng(0).bytes(60_000))
    np.testing.assert_equal(opened(path), (mixture, ["unread"]))


def test_a_video_without_sound_is_refused(tmp_path):
    with pytest.raises(FileError, match="no audio tracks"):
        opened(encode(tmp_path / "take.mp4", None, video=True))


def test_a_long_file_is_not_held_in_memory(tmp_path, mixture, monkeypatch):
    monkeypatch.setattr("jaxbss.io.readers.MAX_SPOOL_IN_MEMORY", 2**16)
    x = np.tile(mixture, 20)
    path = encode(tmp_path / "take.m4a", "alac", x)
    opened(path)  # for the imports
    tracemalloc.start()
    with open_recording(path) as recording:
        for start in (900_000, 7, 500_000):
            assert np.array_equal(recording.read(start, start + 999), x[:, start : start + 999])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 5


@pytest.mark.parametrize(
    ("name", "playlist"),
    [
        ("a.ffconcat", "ffconcat version 1.0\nfile {}\n"),
        ("a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{}\n#EXT-X-ENDLIST\n"),
        ("a.mpd", DASH),
        ("a.mp4", DASH),
    ],
    ids=["concat", "hls", "dash", "dash as mp4"],
)
@pytest.mark.parametrize("protocols", ["none", "file"], ids=["heeded", "not heeded"])
def test_a_playlist_opens_nothing_that_it_names(
    tmp_path, mixture, monkeypatch, name, playlist, protocols
):
    monkeypatch.setitem(ffmpeg.OPTIONS, "protocol_whitelist", protocols)
    monkeypatch.chdir(tmp_path)
    other = encode(tmp_path / "other.aac", "aac", mixture)
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/other.aac"
        for target in (other.name, other, f"file:{other}", address):
            (tmp_path / name).write_text(playlist.format(target))
            with pytest.raises(FileError, match="playlist is not followed"):
                opened(tmp_path / name)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
