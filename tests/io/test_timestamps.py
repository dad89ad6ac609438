"""Lost, late and repeated packets, and sound that does not start with the picture."""

import numpy as np
import pytest

from jaxbss.io.audio import open_recording
from jaxbss.io.readers import spaced
from jaxbss.io.timestamps import timing_of
from jaxbss.signal.readers import InMemory
from tests.io.making import PCM_PACKET, encode, error_of, opened

RATE, SIZE, COUNT = 48_000, 1024, 3000
NUMBERS, LAGS = np.arange(COUNT), range(-2, 3)
LOSSES = {
    "none": [],
    "one": [700],
    "every 20th": NUMBERS[19:-1:20],
    "bursts": [*range(5, 9), *range(1100, 1300), 1301, 2600],
}


JITTERS = {
    "rounding": lambda rng: 0,
    "single late ones": lambda rng: 0.19 * (NUMBERS % 100 == 50),
    "bursts that catch up": lambda rng: (0.19 - (NUMBERS - 43) % 100 * 0.02).clip(0),
    "late for 5 s": lambda rng: 0.19 * (abs(NUMBERS - 1800) < 120),
    "late at both ends": lambda rng: 0.19 * ((NUMBERS + 3) % 500 < 6),
    "single early ones": lambda rng: -0.19 * (NUMBERS % 100 == 50),
    "a wild one": lambda rng: 1e5 * (NUMBERS == 1510),
    "noise": lambda rng: rng.uniform(-0.004, 0.004, COUNT),
    "a fast clock": lambda rng: 200e-6 * NUMBERS * SIZE / RATE,
    "a slow clock": lambda rng: -200e-6 * NUMBERS * SIZE / RATE,
    "a clock that is reset": lambda rng: -50.0 * (NUMBERS >= 810),
    "a clock that jumps": lambda rng: 5000.0 * (NUMBERS >= 810),
    "a wild one at the end": lambda rng: 1e15 * (NUMBERS == COUNT - 1),
    "some without stamps": lambda rng: np.where(NUMBERS % 10 == 5, np.nan, 0),
}


def placed(jitter, lost):
    """Where each packet that arrived is put, in packets; and where it belongs."""
    stamps = (NUMBERS * SIZE / RATE + jitter(np.random.default_rng(0))).round(3)
    kept = np.setdiff1d(NUMBERS, lost)
    timing = timing_of(stamps[kept], np.full(len(kept), SIZE / RATE), 1e-3, RATE)
    shifts = np.zeros(len(kept))
    shifts[timing.places // SIZE] = timing.lengths / SIZE
    return np.arange(len(kept)) + np.cumsum(shifts), kept


@pytest.mark.parametrize("jitter", JITTERS)
@pytest.mark.parametrize("loss", ["none", "one", "bursts"])
def test_each_packet_is_put_where_it_belongs(jitter, loss):
    np.testing.assert_array_equal(*placed(JITTERS[jitter], LOSSES[loss]))


@pytest.mark.parametrize("jitter", JITTERS)
def test_many_losses_amid_jitter_are_all_found(jitter):
    found, kept = placed(JITTERS[jitter], LOSSES["every 20th"])
    assert found[-1] == kept[-1] and (found == kept).mean() > 0.9


@pytest.mark.parametrize("width", [0.01, 0.03, 0.1, 0.3])
@pytest.mark.parametrize("seed", range(5))
def test_stamps_that_are_all_late_by_chance_make_no_gap(width, seed):
    lateness = np.random.default_rng(seed).uniform(0, width, COUNT)
    np.testing.assert_array_equal(*placed(lambda _: lateness, []))


def test_a_pause_of_any_length_is_kept_to_the_sample():
    stamps = (NUMBERS * SIZE + 54_321 * (NUMBERS >= 9)) / RATE
    timing = timing_of(stamps, np.full(COUNT, SIZE / RATE), 1 / RATE, RATE)
    assert (timing.places.tolist(), timing.lengths.tolist()) == ([9 * SIZE], [54_321])


def test_any_stretch_of_a_reader_with_gaps_is_that_of_the_whole():
    x, places, lengths = np.arange(1.0, 21)[None], np.array([1, 7, 8, 19]), np.array([2, 1, 5, 3])
    reader = spaced(InMemory(x, 8000), places.tolist(), lengths.tolist())
    whole = np.insert(x, places.repeat(lengths), 0, axis=1)
    for start in range(33):
        for stop in range(start, 34):
            np.testing.assert_array_equal(reader.read(start, stop), whole[:, start:stop])


def losing(share, tracks=(0, 1)):
    """Each track loses other packets, and the second loses its first."""

    def spoil(track, packets):
        lost = np.random.default_rng(track).random(len(packets)) < share
        lost[[0, -1]] = track, False
        return [p for p, gone in zip(packets, lost, strict=True) if not gone or track not in tracks]

    return spoil


@pytest.mark.parametrize("suffix", ["mkv", "nut"])
@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_lossless_tracks_keep_every_sample_in_its_place(tmp_path, mixture, suffix, rate):
    tracks = mixture[:1], mixture[1:]
    path = encode(
        tmp_path / f"a.{suffix}", "pcm_s16le", *tracks, rates=[rate] * 2, spoil=losing(0.05)
    )
    samples, notes = opened(path)
    assert set(notes) == {"gap"} and samples.shape == mixture.shape
    numbers = list(range(-(-mixture.shape[1] // PCM_PACKET)))
    arrived = [np.isin(np.arange(48_000) // PCM_PACKET, losing(0.05)(k, numbers)) for k in (0, 1)]
    assert 0.9 < np.mean(arrived) < 0.98
    np.testing.assert_array_equal(samples[np.array(arrived)], mixture[np.array(arrived)])
    assert error_of(samples, mixture) < 0.5 * error_of(mixture * arrived, mixture)


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [("webm", "libopus"), ("mkv", "aac"), ("mp4", "aac"), ("mkv", "mp2"), ("mov", "ac3")],
)
def test_lossy_tracks_keep_their_length_and_stay_in_step(tmp_path, mixture, suffix, codec):
    def read(spoil):
        x = np.tile(mixture, 4)
        path = tmp_path / f"a.{suffix}"
        return opened(encode(path, codec, x[:1], x[1:], rates=[RATE] * 2, spoil=spoil))

    (whole, no_notes), (samples, notes) = read(None), read(losing(0.05))
    assert not no_notes and set(notes) == {"gap"} and samples.shape == whole.shape
    for row, truth in zip(samples, whole, strict=True):
        for part in np.array_split(np.arange(len(row)), 4):
            errors = [error_of(np.roll(row, lag)[None, part], truth[None, part]) for lag in LAGS]
            assert LAGS[np.argmin(errors)] == 0 and min(errors) < 0.5


def test_one_lost_packet_is_told_of(tmp_path, mixture):
    def spoil(track, packets):
        return packets[:25] + packets[25 + track :]

    tracks = mixture[:1], mixture[1:]
    path = encode(tmp_path / "a.mkv", "libopus", *tracks, rates=[RATE] * 2, spoil=spoil)
    with open_recording(path) as recording:
        (note,) = recording.notes
    assert note.message.startswith("0.02 s are missing amid its audio, in 1 gap from 0.49 s on")


def test_late_and_repeated_packets_change_nothing(tmp_path, mixture):
    def late(_, packets):
        for number, packet in enumerate(packets):
            packet.pts = packet.dts = packet.pts + max(9120 - (number - 5) % 20 * 912, 0)
        return packets

    def repeated(_, packets):
        twin = type(packets[9])(bytes(packets[9]))
        for name in ("stream", "time_base", "pts", "dts"):
            setattr(twin, name, getattr(packets[9], name))
        return [*packets[:10], twin, *packets[10:]]

    def read(spoil):
        x = np.tile(mixture, 3)
        return opened(encode(tmp_path / "a.webm", "libopus", x, rates=[RATE], spoil=spoil))

    np.testing.assert_equal([read(late), read(repeated)], [read(None)] * 2)


@pytest.mark.parametrize(("suffix", "codec"), [("mkv", "flac"), ("mp4", "aac"), ("ts", "aac")])
@pytest.mark.parametrize("picture", [True, 1], ids=["picture at 0 s", "picture at 1 s"])
def test_times_are_the_pictures(tmp_path, mixture, suffix, codec, picture):
    start = 32_000 + 16_000 * (picture is not True)
    path = encode(tmp_path / f"a.{suffix}", codec, mixture, starts=[start], video=picture)
    samples, notes = opened(path)
    assert notes == ["picture"] and not samples[:, :30_000].any()
    assert error_of(samples[:, 32_000:], mixture) <= 0.01 * (codec == "aac")


def test_sound_from_before_the_picture_is_kept_and_told_of(tmp_path, mixture):
    path = encode(tmp_path / "a.mkv", "flac", mixture, video=1)
    np.testing.assert_equal(opened(path), (mixture, ["picture"]))


def test_without_a_picture_times_count_from_the_sound(tmp_path, mixture):
    path = encode(tmp_path / "a.mkv", "flac", mixture, starts=[32_000])
    np.testing.assert_equal(opened(path), (mixture, []))


@pytest.mark.parametrize("codec", ["libopus", "flac"])
def test_a_lost_page_of_ogg_is_a_gap(tmp_path, mixture, codec):
    path = encode(tmp_path / "a.ogg", codec, np.tile(mixture, 6), rates=[RATE])
    whole, pages = opened(path)[0], path.read_bytes().split(b"OggS")
    path.write_bytes(b"OggS".join(pages[:5] + pages[6:]))
    samples, notes = opened(path)
    assert notes == ["gap"] and samples.shape == whole.shape
    assert error_of(samples[:, -RATE:], whole[:, -RATE:]) < 1e-4


def test_a_long_pause_is_a_gap_if_another_track_goes_on_and_else_is_told_of(
    tmp_path, mixture, monkeypatch
):
    def muted(track, packets):
        for packet in packets[9:] if track == 0 else ():
            packet.pts = packet.dts = packet.pts + 32_000
        return packets

    monkeypatch.setattr("jaxbss.io.timestamps.LONGEST_GAP", 1)
    short, other = mixture[:1, :16_000], mixture[1:]
    samples, notes = opened(encode(tmp_path / "a.nut", "pcm_s16le", short, other, spoil=muted))
    assert notes == ["gap"]
    np.testing.assert_array_equal(samples[0, -9000:], short[0, -9000:])
    alone = encode(tmp_path / "b.nut", "pcm_s16le", short, spoil=muted)
    np.testing.assert_equal(opened(alone), (short, ["clock-jump"]))


def test_a_first_packet_that_is_stretched_is_a_late_start():
    stamps = (NUMBERS * SIZE + 2816 * (NUMBERS > 0)) / RATE
    timing = timing_of(stamps, np.full(COUNT, SIZE / RATE), 1 / RATE, RATE)
    assert not len(timing.places) and timing.start == pytest.approx(2816)
