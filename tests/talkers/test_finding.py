import re

import numpy as np
import pytest
from scipy.signal import butter, resample_poly, sosfilt

import jaxbss
from experiments.rooms import SimulatedRoom, play
from experiments.synthesis import noises
from experiments.talkers import judges, scenes
from jaxbss import SeparationWarning, find_talkers
from jaxbss.talkers import extraction, roster, separating
from jaxbss.talkers.network.weights import load_weights, save_weights
from jaxbss.talkers.options import TalkerOptions
from jaxbss.talkers.presence import listen
from jaxbss.talkers.recording import unscreened
from jaxbss.talkers.turns import turns_of
from tests.mixtures import assert_close
from tests.people import RATE, at_once, conversation, gain, heard

pytestmark = pytest.mark.xdist_group("talkers")
TURNS = [(1, 0.5, 4), (2, 4.5, 8), (0, 8.5, 12)]


def test_more_talkers_than_microphones_come_in_order_and_are_quiet_in_between():
    images = conversation(TURNS, 12)
    found = find_talkers(x := heard(images, 20), RATE)
    assert len(found.signals) == 3 and not found.notes
    assert gain(images, x, found.signals) > 12
    for row, (_, start, end) in enumerate(TURNS):
        own = [(a, b) for talker, a, b in found.segments if talker == row]
        assert own[0][0] == pytest.approx(start, abs=0.4)
        assert own[-1][1] == pytest.approx(end, abs=0.4)
        energy = found.signals[row] ** 2
        assert energy[int(start * RATE) : int((end + 0.3) * RATE)].sum() > 0.995 * energy.sum()


@pytest.mark.parametrize("length", [0.2, 0.45])
def test_a_word_at_either_end_is_in_its_talkers_track_and_segments(length):
    turns = [(0, 0, length), (1, 1.6, 3.8), (0, 4.2, 6.4), (1, 8 - length, 8)]
    images = conversation([(k, a + 1, b + 1) for k, a, b in turns], 9)[..., RATE:]
    found = find_talkers(heard(images), RATE, ref_mic=0)
    assert len(found.signals) == 2
    for talker, start, end in (turns[0], turns[-1]):
        word = slice(round(start * RATE), round(end * RATE))
        truth = images[talker, 0, word]
        assert np.sum((found.signals[talker, word] - truth) ** 2) < 0.05 * np.sum(truth**2)
        assert any(row == talker and a < (start + end) / 2 < b for row, a, b in found.segments)


@pytest.mark.parametrize("seconds", [0.4, 0.6, 0.9, 1.4])
def test_a_clip_of_a_word_comes_back(seconds):
    x = heard(conversation([(0, 1, 1 + seconds)], 1 + seconds)[..., RATE:])
    found = find_talkers(x, RATE, ref_mic=0)
    assert len(found.signals) == 1 and found.segments
    assert np.sum(found.background**2) < 0.05 * np.sum(x[0] ** 2)


@pytest.mark.parametrize("n_frames", [4, 8, 20, 40, 70, 200])
def test_a_turn_holds_all_of_its_talkers_activity_wherever_that_lies(n_frames):
    for start in range(n_frames - 3):
        activity = np.float32(abs(np.arange(n_frames) - start - 1.5) < 2)[None]
        assert turns_of(activity)[activity > 0].all()


@pytest.mark.parametrize(
    ("count", "n_talkers", "rows", "kinds"),
    [
        (12, None, 12, ["talker-limit"]),
        (12, (3, 12), 12, ["talker-limit"]),
        (12, 12, 12, []),
        (4, (2, 4), 4, []),
        (1, (2, 4), 2, ["fewer-talkers"]),
        (0, (0, 4), 0, ["no-speech"]),
        (0, 0, 0, []),
    ],
)
def test_what_is_said_of_a_count(count, n_talkers, rows, kinds):
    found = roster.Roster(np.ones((count, 126), np.float32), np.zeros(count, int))
    found, notes = roster.completed(found, TalkerOptions(n_talkers).bounds)
    assert len(found.activity) == len(found.microphones) == rows
    assert [note.kind for note in notes] == kinds


def test_speech_that_goes_to_no_talker_is_warned_of_with_its_times():
    x = heard(conversation([(0, 2, 4.5)], 8), 20)
    with pytest.warns(SeparationWarning, match=r"in the background: (1\.9|2\.\d) to 4\.\d s\. If"):
        found = find_talkers(x, RATE, n_talkers=0)
    assert [note.kind for note in found.notes] == ["unclaimed-speech"]
    assert not find_talkers(x, RATE).notes


def test_a_missed_talker_is_warned_of_but_reverberation_is_not():
    x = heard(conversation([(0, 0, 4), (1, 4.8, 7)], 8, t60=0.6), 30)
    activity, microphones = both = jaxbss.talkers.count(x, 2)
    assert not jaxbss.talkers.extract(x, both, dry=True).notes
    (note,) = jaxbss.talkers.extract(x, roster.Roster(activity[:1], microphones[:1])).notes
    times = [float(time) for time in re.findall(r"\d+\.\d", note.message)]
    assert times[0] == pytest.approx(4.8, abs=0.4) and times[-1] == pytest.approx(7, abs=0.4)


def test_other_weights_are_used_from_a_file_or_as_arrays(tmp_path):
    x, deaf = heard(at_once(4)), load_weights() | {"presence.bias": np.float32([-100])}
    save_weights(tmp_path / "deaf.npz", deaf, {})
    for weights in (deaf, str(tmp_path / "deaf.npz")):
        with pytest.warns(SeparationWarning, match="no speech"):
            assert not len(find_talkers(x, RATE, weights=weights).signals)
    both = jaxbss.talkers.count(x)
    muted = load_weights() | {"masks.bias": load_weights()["masks.bias"] - 100}
    assert jaxbss.talkers.separate(x, both, weights=muted).std() < 0.5 * x.std()


def test_in_noise_the_plain_beamformer_does_not_colour_the_voice():
    x = heard(images := conversation([(0, 0, 8)], 8, 4), 0)
    found = separating.separated(
        x, jaxbss.talkers.count(x, 1), np.zeros((1, 1), int), load_weights(), False
    )
    highs = butter(6, (2000, 4000), "bandpass", fs=RATE, output="sos")
    talker, wiener, plain = (sosfilt(highs, y[0, 0]) for y in (images, *found[:2]))
    assert plain @ talker > 1.5 * wiener @ talker
    assert np.std(plain - talker) < 0.7 * np.std(sosfilt(highs, x[0]) - talker)


def test_where_people_take_turns_one_round_of_filters_is_as_good_as_two(monkeypatch):
    x = heard(images := conversation([(0, 0, 6.5), (1, 5.5, 12)], 12), 25)
    both = jaxbss.talkers.count(x, 2)
    with monkeypatch.context() as patch:
        patch.setattr(separating, "_two_rounds", None)
        one = jaxbss.talkers.extract(x, both).signals
    monkeypatch.setattr(separating, "are_taken", lambda turns: False)
    assert gain(images, x, one) > gain(images, x, jaxbss.talkers.extract(x, both).signals) - 0.5


def test_talkers_at_once_in_noise_add_up_to_a_numbered_reference():
    x = heard(images := at_once(4, 4), 5)
    found = find_talkers(x, RATE, ref_mic=2)
    assert found.microphones == [2, 2]
    assert gain(images, x, found.signals) > 8
    assert_close(found.signals.sum(0) + found.background, x[2], 1e-5)


def test_talkers_at_once_keep_their_tracks_across_the_blind_pieces(monkeypatch):
    monkeypatch.setattr(separating, "LONGEST", 4 * separating.RATE)
    x = heard(images := at_once(8))
    unparted = np.stack([x[:1] / 2] * 2)
    plain = separating.separated_blindly(x, unparted, images[::-1, 0], np.zeros((2, 1), int))[:, 0]
    assert all(judges.sdrs(images[1 - row, 0], plain)[row] > 10 for row in range(2))
    assert_close(plain.sum(0), x[0], 1e-3)


@pytest.mark.parametrize("length", [4 * RATE, 4 * RATE + 1])
def test_above_the_blind_band_each_talker_is_as_their_place_gave_them(length):
    x = heard(images := at_once(8))[:, :length]
    by_place = np.stack([0 * x[:1], x[:1]])
    y = separating.separated_blindly(x, by_place, images[:, 0, :length], np.zeros((2, 1), int))
    above = (abs(np.asarray(jaxbss.stft(np.vstack([y[:, 0], x[0]]), 512))[:, 136:]) ** 2).sum(
        (1, 2)
    )
    assert above[:2] / above[2] == pytest.approx([0, 1], abs=0.01)


def test_in_heavy_noise_a_blind_result_that_leaves_the_talkers_together_is_not_used(monkeypatch):
    x = heard(images := at_once(8), 5)
    speech = images.sum(0)
    failed = np.float32([speech, x - speech])
    monkeypatch.setattr(
        separating, "separated_blindly", lambda *given: failed[[[0], [1]], given[-1]]
    )
    found = find_talkers(x, RATE, n_talkers=2)
    monkeypatch.setattr(separating, "SHORTEST_BLIND", np.inf)
    assert_close(found.signals, find_talkers(x, RATE, n_talkers=2).signals, 1e-6)


def test_a_talker_8_db_below_another_is_counted():
    images = at_once(8) * np.float32([0.4, 1])[:, None, None]
    assert len(jaxbss.talkers.count(heard(images, 25)).microphones) == 2


def test_one_talker_in_a_quiet_room_comes_back_unharmed():
    x = heard(conversation([(0, 0, 5)], 5, t60=0.15), 50)
    found = find_talkers(x, RATE)
    assert len(found.signals) == 1
    assert judges.sdrs(x[found.microphones[0]], found.signals)[0] > 25


@pytest.mark.parametrize("t60", [0.15, 0.6])
@pytest.mark.parametrize(("snr", "silence"), [(50, 1), (20, 0)])
def test_steady_noise_ends_a_rooms_silence_but_reverberation_does_not(t60, snr, silence):
    x = heard(conversation([(0, 0, 5)], 5, t60=t60), snr)
    assert separating.silence_of(listen(x, load_weights())) == silence


@pytest.mark.parametrize("kind", [noises.hiss, noises.machine, noises.taps, noises.music, None])
def test_a_recording_without_speech_has_no_talkers_and_says_so(kind):
    sound = np.resize(kind(np.random.default_rng(1)), 4 * RATE) if kind else np.ones(4 * RATE)
    x = heard(play(sound[None], SimulatedRoom(0.2, (-0.05, 0.05), (30,)).responses())) * bool(kind)
    with pytest.warns(SeparationWarning):
        found = find_talkers(x, RATE)
    assert found.signals.shape == (0, 4 * RATE) and found.segments == []
    assert "no-speech" in [note.kind for note in found.notes]
    assert_close(found.background, x[0], 1e-6)


@pytest.mark.parametrize(("count", "direct"), [(2, 0), (4, 40)])
def test_talkers_at_once_in_long_reverberation_are_never_called_no_speech(count, direct):
    rooms = np.random.default_rng(0).normal(size=(4, 4, 2 * RATE))
    rooms *= 10 ** (-1.5 * np.arange(2 * RATE) / RATE)  # a T60 of 2 s
    rooms[..., 0] += direct
    voices = np.vstack([dry := jaxbss.demo_recording().dry, np.roll(dry, 3 * RATE, 1)])
    x = heard(play(voices[:count], rooms[:count])[..., 2 * RATE :], 25)
    plain = roster._roster(unscreened(x, RATE, TalkerOptions()), 0, 12, load_weights(), id)
    assert not len(plain.activity)
    found = find_talkers(x, RATE)
    assert found.segments and found.signals.var(1).sum() > 0.05 * x[0].var()


def test_a_talker_who_leans_back_is_one_talker():
    voice, floor = jaxbss.demo_recording().dry[:1], np.arange(8 * RATE) < 4 * RATE
    rooms = (SimulatedRoom(0.2, (0, 90, 180, 270), (40,), far, radius=0.05) for far in (1, 1.15))
    near, far = (
        play(voice * on, room.responses()) for room, on in zip(rooms, (floor, ~floor), strict=True)
    )
    assert len(jaxbss.talkers.count(heard(near + far, 25)).microphones) == 1


def test_each_talker_comes_at_their_own_microphone():
    dry = jaxbss.demo_recording().dry[:, : 6 * RATE] * np.float32([[1, 0], [0, 1]]).repeat(
        3 * RATE, 1
    )
    room = SimulatedRoom(0.2, (90, -90), (-90, 90), 0.9, radius=0.7)
    assert find_talkers(heard(play(dry, room.responses())), RATE).microphones == [1, 0]


def test_across_windows_a_talker_keeps_one_track_even_one_who_comes_last(monkeypatch):
    monkeypatch.setattr(extraction, "WINDOW", 625)  # 20 s
    turns = [(k % 2, 4.5 * k, 4.5 * k + 4) for k in range(8)] + [(2, 36.5, 41)]
    images = conversation(turns, 41)
    found = find_talkers(x := heard(images, 25), RATE, ref_mic=0)
    assert len(found.signals) == 3
    assert gain(images[:, :1], x[:1], found.signals) > 14
    assert min(start for talker, start, _ in found.segments if talker == 2) > 36
    assert_close(found.signals.sum(0) + found.background, x[0], 1e-5)


@pytest.mark.parametrize(("up", "down"), [(1, 2), (441, 160)])
def test_any_rate_and_level_separates_and_keeps_the_highs(up, down):
    images = resample_poly(conversation([(0, 0, 2.5), (1, 2.5, 5)], 5), up, down, axis=-1)
    rate = RATE * up // down
    if rate > RATE:  # the band below 8 kHz, mirrored to above it
        highs = butter(8, 9000, "highpass", fs=rate, output="sos")
        images = images + sosfilt(
            highs, images * np.cos(np.pi * RATE / rate * 2 * np.arange(images.shape[-1]))
        )
    x = heard(images) * 1e4
    found = find_talkers(x, rate, ref_mic=0)
    assert found.signals.shape == (2, x.shape[1])
    assert gain(images[:, :1], x[:1], found.signals) > 14
    if rate > RATE:
        assert sosfilt(highs, found.signals.sum(0)).std() > 0.85 * sosfilt(highs, x[0]).std()


def test_dry_takes_out_the_late_echo():
    def voices(count, seconds, rng):
        # If neither is heard alone, bands get swapped in these halls, and that hides the echo.
        first, second = jaxbss.demo_recording().dry[:, : 6 * RATE]
        pause = (seconds - 6) * RATE
        return np.stack([np.pad(first, (0, pause)), np.pad(second, (pause, 0))])

    def gains(seed):
        scene = scenes.halls(voices, [], 1, np.random.default_rng(seed))
        found = (find_talkers(scene.mixture, RATE, 2, dry=dry) for dry in (False, True))
        return [gain(*scene[:2], one.signals) for one in found]

    wet, dry = np.transpose([gains(seed) for seed in range(3)])
    assert (dry > wet + 4).all() and (wet > 3).all()


def test_a_dead_channel_is_left_out_and_a_given_count_is_kept():
    x = np.insert(heard(at_once(4)), 0, 0, axis=0)
    with pytest.warns(SeparationWarning, match="channel 0"):
        found = find_talkers(x, RATE, n_talkers=3)
    assert len(found.signals) == 3 and 0 not in found.microphones


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.T, {}, "transpose"),
        (lambda x: x[:, :100], {}, "shortest usable"),
        (lambda x: x * np.nan, {}, "nan"),
        (lambda x: x, {"n_talkers": 13}, "at most 12"),
        (lambda x: x, {"n_talkers": (4, 2)}, "the least and then the most"),
        (lambda x: x, {"n_talkers": (1, 2, 3)}, "the least and then the most"),
        (lambda x: x, {"n_talkers": (1, 2.5)}, "whole number"),
        (lambda x: x, {"ref_mic": 2}, "ref_mic"),
        (lambda x: x, {"dry": "yes"}, "True or False"),
        (lambda x: x, {"weights": {"down": np.ones(3)}}, "as SpeechModel holds them"),
        (lambda x: x, {"weights": 3}, "path of a file"),
        (lambda x: x, {"weights": load_weights() | {"presence.bias": [np.nan]}}, "NaN"),
        (lambda x: x, {"sample_rate": 16}, "kilohertz"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ValueError, match=message):
        find_talkers(change(heard(at_once(4))), **{"sample_rate": RATE} | options)


def test_real_talkers_in_real_noise(data):
    from experiments.speech import read_speakers

    voices = scenes.voices_of(read_speakers(data / "speech"))
    scene = scenes.noisy(voices, [data / "noise/dishes.flac"], 3, np.random.default_rng(0))
    found = find_talkers(scene.mixture, RATE)
    assert len(found.signals) == 2 and gain(*scene[:2], found.signals) > 7
