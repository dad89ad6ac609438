import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.signal import resample_poly

import jaxbss
from experiments.rooms import SimulatedRoom, play
from jaxbss import SeparationWarning, find_talkers
from jaxbss import talkers as stages
from jaxbss.talkers import presence, turns
from jaxbss.talkers.gss import guided_separation
from jaxbss.talkers.network.weights import load_weights
from tests.mixtures import assert_close
from tests.people import RATE, at_once, conversation, gain, heard

pytestmark = pytest.mark.xdist_group("talkers")
TURNS = [(0, 0, 2.5), (1, 2.5, 5)]


def test_the_stages_in_order_give_what_find_talkers_gives():
    x = np.insert(heard(resample_poly(conversation(TURNS, 5), 3, 1, axis=-1)), 1, 0, axis=0)
    with pytest.warns(SeparationWarning, match="channel 1"):
        found = find_talkers(x, 48_000)
    live, notes = stages.screen(x, 48_000)
    tracks = stages.extract(x[live], stages.count(x[live], sample_rate=48_000), 48_000)
    assert live == [0, 2] and notes == found.notes
    assert_close(tracks.signals, found.signals, 1e-4)
    assert_close(tracks.background, found.background, 1e-3)
    assert stages.timeline(tracks.presence, 5) == found.segments


@pytest.mark.parametrize(("up", "down"), [(1, 2), (441, 160)])
def test_separate_and_clean_work_at_any_rate(up, down):
    images, rate = resample_poly(conversation(TURNS, 5), up, down, axis=-1), RATE * up // down
    roster = stages.count(x := heard(images), sample_rate=rate)
    guesses = stages.separate(x, roster, sample_rate=rate)
    outputs = stages.separate(x, roster, guesses, sample_rate=rate)
    signals, presence = stages.clean(outputs, x[roster.microphones], sample_rate=rate)
    assert min(gain(images, x, y) for y in (guesses, outputs, signals)) > 14
    assert presence.shape == roster.activity.shape
    assert all(talker == (start + end > 5) for talker, start, end in stages.timeline(presence))
    with pytest.raises(ValueError, match="the same sample_rate"):
        stages.separate(x, roster)


def test_dry_outputs_die_away_sooner():
    x = heard(conversation([(0, 0, 6)], 7, t60=0.6), 60)
    roster, tail = stages.count(x, 1), slice(round(6.08 * RATE), round(6.25 * RATE))
    for guesses in (None, x[roster.microphones]):
        wet, dry = (stages.separate(x, roster, guesses, dry=dry)[0] for dry in (False, True))
        assert dry[tail].std() / dry.std() < 0.85 * wet[tail].std() / wet.std()


def test_on_one_microphone_each_moment_is_one_talkers():
    activity = np.float32([[1] * 60 + [0] * 140, [0] * 50 + [2] * 50 + [0] * 100])
    floor = turns.floor_of(activity)
    assert floor[0, :48].all() and floor[1, 52:100].all() and floor.sum(0).max() == 1
    assert not floor[:, 120:].any()
    outputs = stages.separate(np.ones((1, 199 * 512)), stages.Roster(activity, np.zeros(2, int)))
    assert_close(outputs.sum(0)[: 100 * 512], np.ones(100 * 512), 1e-6)


def test_the_whole_cannot_be_traced_but_its_stages_can():
    x = heard(images := at_once(4))
    with pytest.raises(ValueError, match="cannot be counted under jit"):
        jax.jit(lambda x: find_talkers(x, RATE))(x)
    found = stages.count(x, 2)
    guesses = stages.separate(x, found)

    def tracks(x):
        return stages.clean(stages.separate(x, found, guesses), x[found.microphones])[0]

    def energy(x):
        return ((y := tracks(x)) ** 2).sum(), y

    assert gain(images, x, tracks(x)) > 8
    back, y = jax.jit(jax.grad(energy, has_aux=True))(x)
    assert_close(y, tracks(x), 1e-2)
    assert np.isfinite(back).all() and back.any()


def test_traced_filters_of_two_talkers_do_not_deadlock_on_two_cores():
    """In a process of its own, since a deadlock cannot be interrupted."""
    code = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jaxbss, numpy as np
demo = jaxbss.demo_recording()
roster = jaxbss.talkers.Roster(np.ones((2, 126), np.float32), np.zeros(2, int))
separate = jax.jit(lambda x: jaxbss.talkers.separate(x, roster, demo.images[:, 0, :64_000]))
for _ in range(20):
    assert np.isfinite(separate(demo.mixture[:, :64_000])).all()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_the_first_guess_leaves_out_what_passes_for_speech_but_comes_from_the_noises_place():
    dry = jaxbss.demo_recording().dry[:, : 6 * RATE].copy()
    dry[1] *= abs(np.arange(6 * RATE) / RATE - 2.75) < 0.25
    dry[1] += np.random.default_rng(0).normal(0, dry[0].std() / 2, 6 * RATE)
    room = SimulatedRoom(0.2, (0, 90, 180, 270), (-60, 50), radius=0.06)
    talker, _ = images = play(dry, room.responses())
    x = heard(images)
    roster, sound = stages.count(x, 1), presence.listen(x, load_weights())
    always, span = np.ones_like(roster.activity, bool), slice(int(2.5 * RATE), 3 * RATE)
    quiet, noisy = (
        guided_separation(x, sound, roster.activity, always, np.zeros(1, int), quietness)[0]
        for quietness in (1, 0)
    )
    errors = [np.sum((guess - talker[0])[span] ** 2) for guess in (quiet, noisy)]
    assert errors[1] < 0.8 * errors[0]
