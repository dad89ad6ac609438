from functools import cache
from itertools import product

import numpy as np
import pytest
import soxr
from scipy.signal import fftconvolve, lfilter

import jaxbss
from jaxbss.signal.faults.channels import ChannelReport, is_lively
from jaxbss.signal.faults.scan import scan_channels
from jaxbss.signal.readers import InMemory

RATE = 16_000
DEMO = jaxbss.demo_recording()
N = DEMO.mixture.shape[1]
FAULTLESS = ChannelReport(False, (), False)
TIME = np.arange(N) / RATE
WHITE, DICE = np.random.default_rng(0).normal(size=N), np.random.default_rng(1).random(N)
NOISES = {
    "faint hiss": 1e-4 * WHITE,
    "loud hiss": 0.2 * WHITE,
    "rumble": 1e-3 * lfilter([1], [1, -0.99], WHITE),
    "hum": 0.1 * np.sin(2 * np.pi * 60 * TIME),
    "buzz": 0.1 * (50 * TIME % 1) + 1e-4 * WHITE,
    "crackle": WHITE * (DICE < 1e-3),
    "rumble that starts late": lfilter([1e-3], [1, -0.99], WHITE) * (TIME > 3),
    "rumble that swells": lfilter([1e-3], [1, -0.9], WHITE) * np.where(abs(TIME - 4) < 2, 5, 1),
    "hum that sets in": 0.1 * (50 * TIME % 1 - 0.5) * (TIME > 4) + 3e-3 * WHITE,
    "bursts": 0.1 * WHITE * (DICE[: N // 3200] < 0.3).repeat(3200),
}


def screen(*rows):
    x = np.vstack(rows).astype(np.float32)
    return scan_channels(InMemory(x, RATE)).report


def heard(sounds, n_mics, decay=300):
    rooms = np.random.default_rng(decay).normal(size=(len(sounds), n_mics, 4 * decay))
    rooms *= 0.03 * np.exp(-np.arange(4 * decay) / decay)
    rooms[..., 0] = 1 if decay < 1000 else 0
    return fftconvolve(sounds[:, None], rooms, axes=-1).sum(0)[:, :N]


@cache
def four():
    return heard(DEMO.dry, 4)


def late(x, seconds):
    return np.pad(x, (round(seconds * RATE), 0))[: len(x)]


@pytest.mark.parametrize("noise", NOISES)
def test_noise_that_no_other_channel_hears_is_dead(noise):
    assert screen(NOISES[noise], DEMO.mixture) == ChannelReport(False, (0,), False, (0,))
    assert screen(DEMO.dry[0], NOISES[noise]) == ChannelReport(False, (1,), True, (1,))


def test_buzz_is_dead_though_two_inputs_have_it_and_the_microphones_a_little():
    buzz = NOISES["buzz"]
    assert screen(DEMO.mixture + 0.01 * buzz, buzz, buzz + 1e-3 * DICE, 0 * buzz).dead == (2, 3, 4)


def test_a_distant_microphone_in_its_own_hiss_is_kept():
    far = late(heard(DEMO.dry, 1, decay=2000)[0], 0.025)
    assert screen(DEMO.mixture, 1e-3 * (far / far.std() + WHITE)) == FAULTLESS


def test_a_track_of_its_own_is_kept():
    notes = 220 * 2 ** (np.array([0, 4, 7, 12, 9, 5, 2, 0]).repeat(N // 8) / 12)
    tune = 0.05 * np.sign(np.sin(2 * np.pi * notes * TIME))
    assert screen(DEMO.dry) == screen(DEMO.mixture, tune) == FAULTLESS


def test_a_caller_who_speaks_once_at_the_end_is_kept():
    quiet = np.random.default_rng(0).normal(0, 1e-4, 8 * N)
    quiet[-2 * RATE :] += DEMO.dry[1, RATE : 3 * RATE]
    talker = np.pad(np.tile(DEMO.dry[0], 6), (0, 2 * N))
    assert screen(talker, quiet) == FAULTLESS


@pytest.mark.parametrize("floor", [0 * WHITE, WHITE, NOISES["rumble"] / NOISES["rumble"].std()])
@pytest.mark.parametrize("sound", ["word", "longer word", "beep", "clap", "engine"])
def test_a_line_that_holds_one_brief_sound_is_kept(sound, floor):
    brief = {
        "word": DEMO.dry[1, RATE:][: RATE // 4],
        "longer word": DEMO.dry[1, 2 * RATE :][: 7 * RATE // 10],
        "beep": np.sin(2 * np.pi * 880 * TIME[: RATE // 4]),
        "clap": (DICE - 0.5)[: RATE // 4] * np.exp(-15 * TIME[: RATE // 4]),
        "engine": 110 * TIME[: 3 * RATE] % 1 - 0.5 + (DICE[: 3 * RATE] - 0.5),
    }[sound]
    line = 0.01 * floor
    line[3 * RATE :][: len(brief)] += 0.01 * 10 ** (15 / 20) * brief / brief.std()
    assert screen(DEMO.dry[0], line) == FAULTLESS


@pytest.mark.parametrize("noise", ["hiss", "crackle", "bursts"])
def test_minutes_of_static_hold_no_sound_by_chance(noise):
    rng, length = np.random.default_rng(2), 40 * N
    gate = {"crackle": rng.random(length) < 1e-3, "bursts": (rng.random(1600) < 0.3).repeat(3200)}
    x = rng.normal(size=length) * gate.get(noise, 1)
    assert not is_lively(InMemory(x[None], RATE))


def test_noise_is_kept_if_it_is_shared_or_all_there_is():
    noises = np.stack([WHITE, DICE - 0.5])
    assert screen(heard(noises, 3)) == screen(noises) == FAULTLESS


@pytest.mark.parametrize("n_samples", [1, 2000, 31_000, 50_000, N])
def test_a_sound_recording_of_any_length_has_no_fault(n_samples):
    report = screen(four()[:, -n_samples:])
    assert not report.dead and not report.notes


@pytest.mark.parametrize("seconds", [0.05, 0.16])
def test_a_late_beam_is_named_with_the_channels_to_keep(seconds):
    report = screen(late(four().mean(0), seconds), four(), 0 * WHITE)
    (note,) = report.notes
    assert (report.dead, note.kind, note.channels) == ((5,), "late-channel", (0,))
    assert "--channels 1-4." in note.message and f"{1000 * seconds:.0f} ms" in note.message


@pytest.mark.parametrize(("seconds", "ppm"), [(0.1, 0), (0.2, 0), (3, 0), (0, 20), (0, -200)])
@pytest.mark.parametrize("split", [1, 2])
def test_separate_devices_are_told_to_synchronise(seconds, ppm, split):
    second = soxr.resample(four()[split : 2 * split].T, 1e6, 1e6 + ppm).T
    report = screen(four()[:split, : N - 50], *(late(x, seconds)[: N - 50] for x in second))
    (note,) = report.notes
    assert note.kind == "clocks" and "--sync" in note.message and not report.dead


@pytest.mark.parametrize("speed", [0.05, 0.3])
def test_a_talker_who_walks_is_no_drift(speed):
    size, mics = np.array([6, 5, 3]), np.array([[2.9, 2, 1], [3.05, 2, 1]])
    path = np.array([2, 3.5, 1.6]) + np.outer(speed * TIME, [1, 0, 0])
    x = np.zeros((2, N))
    for walls in map(np.array, product((-1, 0, 1), repeat=3)):
        image = np.where(walls, (walls + 1) * size - path, path)
        for row, mic in zip(x, mics, strict=True):
            distance = np.linalg.norm(image - mic, axis=1)
            sound = np.interp(TIME - distance / 343, TIME, DEMO.dry[0])
            row += 0.7 ** abs(walls).sum() * sound / distance
    assert screen(x) == FAULTLESS


def test_separate_treats_hiss_as_a_dead_channel_and_warns_of_clocks():
    def separate(x):
        return jaxbss.separate(x, RATE, method="auxiva", n_iter=2)

    with pytest.warns(jaxbss.SeparationWarning, match="only hiss.* channel 1 is the reference"):
        y = separate(np.vstack([NOISES["loud hiss"], DEMO.mixture]).astype(np.float32))
    np.testing.assert_array_equal(y[:2], separate(DEMO.mixture))
    with pytest.warns(jaxbss.SeparationWarning, match="0.100 s later.*--sync"):
        separate(np.stack([DEMO.mixture[0], late(DEMO.mixture[1], 0.1)]))


@pytest.mark.parametrize("seed", [0, 2, 3, 9])
def test_tracks_with_no_bleed_that_are_gated_between_turns_have_no_delay(seed):
    rng = np.random.default_rng(seed)
    voices = np.tile(np.vstack([DEMO.dry, soxr.resample(DEMO.dry[0], 5, 6)[-N:]]), 3)
    floor = (np.arange(30) % 3).repeat(rng.integers(2 * RATE, 5 * RATE, 30))[: 3 * N]
    gated = voices * (floor == np.arange(3)[:, None])
    assert screen(gated) == FAULTLESS
    with pytest.raises(ValueError, match="share no sound"):
        jaxbss.synchronize(list(gated), RATE)
