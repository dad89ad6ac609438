"""Whatever any live channel holds is in a track or in the background, and in the right one."""

import numpy as np
import pytest
from scipy.signal import resample_poly

import jaxbss
from experiments.rooms import SimulatedRoom, play
from experiments.synthesis import noises
from experiments.talkers import calls
from jaxbss import SeparationWarning, find_talkers
from jaxbss.talkers import extraction
from tests.mixtures import assert_close
from tests.people import RATE, conversation, heard

pytestmark = pytest.mark.xdist_group("talkers")
DRY = jaxbss.demo_recording().dry
TIME = np.arange(8 * RATE) / RATE
IN_TURNS = DRY * [TIME < 4, TIME > 4]


def error(truth, found):
    return np.sum((truth - found) ** 2) / np.sum(truth**2)


@pytest.mark.filterwarnings("ignore::jaxbss.SeparationWarning")
@pytest.mark.parametrize("number", range(4))
def test_every_sound_of_a_call_is_in_some_output(number):
    voices = [*DRY, *(resample_poly(voice, 6, 5) for voice in DRY)]
    scene = calls.call(voices, number, np.random.default_rng(number), seconds=10)
    assert min(calls.kept(scene, calls.WAYS["find_talkers"](scene.lines))) > 0.9
    assert min(calls.kept(scene, scene.lines[:1])) < 0.01


def test_a_caller_who_gets_no_track_is_in_the_background_and_is_warned_of():
    call = np.float32(IN_TURNS * [[1], [0.01]])
    assert not find_talkers(call, RATE, n_talkers=2).notes
    with pytest.warns(SeparationWarning, match=r"in the background: (3\.9|4\.\d) to [78]\.\d s"):
        found = find_talkers(call, RATE, segments=[("anna", 0, 4)])
    assert_close(found.background[5 * RATE :], call[1, 5 * RATE :], 1e-4)


def test_a_dry_call_leaves_no_speech_to_warn_of():
    assert not find_talkers(heard(IN_TURNS[None], 50), RATE, dry=True).notes


def test_a_given_reference_is_obeyed_with_a_warning():
    with pytest.warns(SeparationWarning, match='channel 1: use ref_mic="best"'):
        found = find_talkers(IN_TURNS, RATE, ref_mic=0)
    assert_close(found.signals.sum(0) + found.background, IN_TURNS[0], 1e-5)


def at_a_table(dry):
    room = SimulatedRoom(0.2, (90, -90), (90, -90), 0.9, radius=0.6)
    images = play(dry, room.responses())
    return images / images.std((1, 2), keepdims=True) / 20


def test_a_sound_beside_one_microphone_of_a_room_is_kept():
    x = heard(at_a_table(IN_TURNS))
    tune = np.resize(noises.music(np.random.default_rng(1)), 8 * RATE) * (TIME < 3.5)
    x[1] += (tune := 0.02 * tune / tune.std())
    found = find_talkers(x, RATE, segments=[("anna", 0, 4), ("ben", 4, 8)])
    assert found.background @ tune > 0.7 * tune @ tune


def test_at_one_device_the_background_is_that_of_the_first_channel():
    x = heard(conversation([(0, 0, 4), (1, 4, 8)], 8, 4), 15)
    best, first = (find_talkers(x, RATE, ref_mic=mic).background for mic in ("best", 0))
    assert error(first, best) < 1e-3


@pytest.mark.parametrize("window", [extraction.WINDOW, 500])
@pytest.mark.parametrize("missing", [slice(8 * RATE, None), slice(8 * RATE)])
def test_while_a_talkers_device_is_off_they_come_from_another(missing, window, monkeypatch):
    monkeypatch.setattr(extraction, "WINDOW", window)
    images = at_a_table(np.tile(IN_TURNS, 3)[:, : 20 * RATE])
    x = heard(images)
    x[0, missing] = 0
    turns = [("anna" if start % 8 == 0 else "ben", start, start + 4) for start in range(0, 20, 4)]
    found = find_talkers(x, RATE, segments=turns)
    for truth, track in zip(images[:, 1, missing], found.signals[:, missing], strict=True):
        assert error(truth, track) < 0.1


@pytest.mark.parametrize(
    ("spoken", "given"),
    [
        ([(0, 0, 3), (1, 3, 5.5), (0, 5.5, 8)], [(0, 8), (3, 5.5)]),
        ([(0, 0, 1), (1, 1, 1.6), (0, 1.6, 8)], [(0, 8), (1, 1.6)]),
        ([(1, 0, 2), (0, 2, 8)], [(0, 8), (0, 2)]),
        ([(0, 0, 5), (1, 5, 8)], [(0, 5), (3, 8)]),
        ([(0, 0, 3), (1, 3, 8)], [(0, 5), (3, 8)]),
    ],
)
def test_on_one_microphone_turns_that_overlap_go_to_whoever_speaks(spoken, given):
    images = conversation(spoken, 8, t60=0.15)[:, :1]
    images[1] *= np.sqrt(sum(end - start for who, start, end in spoken if who) / 8)
    segments = [(name, *span) for name, span in zip(("anna", "ben"), given, strict=True)]
    with pytest.warns(SeparationWarning, match="one microphone"):
        found = find_talkers(heard(images), RATE, segments=segments)
    assert found.names == ["anna", "ben"]
    assert max(map(error, images[:, 0], found.signals)) < 0.15
