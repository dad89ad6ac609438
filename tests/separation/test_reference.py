"""Recordings in which one microphone does not hear everyone."""

from unittest import mock

import jax
import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import jaxbss
from jaxbss.options import Options
from jaxbss.separation import plan as tiling
from jaxbss.separation.preparation import prepare
from jaxbss.separation.reference import hiding_notes, lines_in
from jaxbss.signal.faults.scan import scan_channels
from jaxbss.signal.readers import InMemory
from tests.mixtures import RATE, assert_close, talkers

OPTIONS = {"method": "auxiva", "n_fft": 1024, "n_iter": 60}
ROOM = talkers()[..., : 3 * 2**14]
A, B = ROOM[:, 0] / ROOM[:, 0].std(1, keepdims=True)
# Each is (sources, channels, samples), with talker 0 best heard at channel 0.
SCENES = {
    "call": np.array([[A, 0 * A], [0 * B, B]]),
    "call and room": np.array([[A, 0.7 * ROOM[0, 1] / ROOM[0, 1].std()], [0 * B, B]]),
    "lapels": np.array([[A, 0.16 * np.roll(A, 24)], [0.16 * np.roll(B, 24), B]]),
}


def hidden(x, ref_mic=0):
    notes = hiding_notes(scan_channels(InMemory(x, RATE), examine=False), ref_mic)
    return [note.channels for note in notes]


def in_blocks(x, **options):
    with mock.patch.object(tiling, "LONGEST_SECONDS", 8):
        return np.hstack(list(jaxbss.separate_long(np.tile(x, 2), RATE, **options)))[:, : len(A)]


TRACED = jax.jit(lambda x: jaxbss.separate(x, RATE, **OPTIONS))
WAYS = {
    "plain": lambda x: jaxbss.separate(x, RATE, **OPTIONS),
    "traced": lambda x: TRACED(np.float32(x)),
    "batch": lambda x: jaxbss.separate_batch([x], RATE, **OPTIONS)[0],
    "long": lambda x: in_blocks(x, **OPTIONS),
}


def error(truth, sources):
    """The largest of any source, over its own power, in the better order."""
    orders = (np.asarray(sources)[::step] for step in (1, -1))
    return min(((truth - one).var(1) / truth.var(1)).max() for one in orders)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("scene", SCENES)
def test_the_default_keeps_both_talkers(scene, way):
    truth = SCENES[scene][[0, 1], [0, 1]]
    assert error(truth, WAYS[way](SCENES[scene].sum(0))) < 0.1


@pytest.mark.parametrize("way", WAYS)
def test_at_an_array_the_default_is_channel_0(way):
    x = ROOM.sum(0)
    assert_close(np.sum(WAYS[way](x), 0), x[0], 1e-4)


def test_a_source_that_channel_0_hears_stays_there_and_the_details_say_where_each_is():
    x = SCENES["call and room"].sum(0)
    assert sorted(jaxbss.separate_with_details(x, RATE, **OPTIONS).ref_mic) == [0, 1]
    result = jaxbss.separate_with_details(x[::-1], RATE, **OPTIONS)
    assert result.ref_mic == 0 and np.ndim(result.ref_mic) == 0
    assert_close(result.sources.sum(0), x[1], 1e-4)


@pytest.mark.parametrize("scene", SCENES)
def test_a_given_reference_is_obeyed_with_a_warning_and_best_keeps_both(scene):
    x = SCENES[scene].sum(0)
    with pytest.warns(jaxbss.SeparationWarning, match='channel 1: use ref_mic="best"'):
        assert_close(jaxbss.separate(x, RATE, ref_mic=0, **OPTIONS).sum(0), x[0], 1e-4)
    result = jaxbss.separate_with_details(x, RATE, ref_mic="best", **OPTIONS)
    assert sorted(result.ref_mic) == [0, 1]
    truth = SCENES[scene][result.ref_mic, result.ref_mic]
    assert ((truth - result.sources).var(1) < 0.1 * truth.var(1)).all()
    assert result.sources[0].var() >= result.sources[1].var()


HISS = np.random.default_rng(0).normal(0, 0.1, (3, len(A)))
TIME = np.arange(len(A)) / RATE
WORD = B * (abs(TIME - 1.2) < 0.18)
LINES = {
    "one word": [A + HISS[0], WORD + HISS[1]],
    "steady sounds": [np.sin(900 * TIME) + HISS[0], 0.01 * (np.sin(2000 * TIME) + HISS[1])],
    "gated": [A * (TIME < 4.5), B * (TIME > 1.5)],
    "a line more than sources": [A + HISS[0], B + HISS[1], A[::-1] + HISS[2]],
}


@pytest.mark.parametrize("kind", LINES)
def test_the_outputs_of_a_call_add_up_to_all_of_its_lines(kind):
    x = np.array(LINES[kind])
    assert_close(jaxbss.separate(x, RATE, n_sources=2, **OPTIONS).sum(0), x.sum(0), 1e-4)


@pytest.mark.parametrize("kind", ["one word", "gated"])
def test_a_caller_with_a_line_of_their_own_gets_none_of_a_louder_one(kind):
    x = np.array(LINES[kind]) * [[1], [0.01]]
    assert error(x, jaxbss.separate(x, RATE, **OPTIONS)) < 1e-6


def test_under_jit_even_a_failed_separation_keeps_both_callers():
    x = np.float32([A, B])
    halves = np.stack([x / 2] * 2)
    job = jax.jit(lambda x: prepare(x, RATE, Options(**OPTIONS)).restore(jax.numpy.array(halves)))
    sources, channels = job(x)
    assert sorted(channels) == [0, 1] and error(x / 2, sources) < 1e-6


def test_steady_tones_that_both_channels_hold_are_no_call():
    tones = np.sin(np.outer([900, 2000], TIME)) + HISS[:2] / 100
    x = np.array([[1, 0.2], [0.2, 1]]) @ tones
    scan = scan_channels(reader := InMemory(x, RATE))
    assert lines_in(reader, scan, [0, 1]) == [[0, 1]]


def test_a_quiet_talker_is_not_taken_to_a_channel_of_hiss_that_tracing_cannot_drop():
    x = np.float32([*(ROOM[0] + 0.2 * ROOM[1]), 1e-3 * HISS[0]])
    details = jax.jit(lambda x: jaxbss.separate_with_details(x, RATE, n_sources=2, **OPTIONS))(x)
    assert details.ref_mic.tolist() == [0, 0]


def test_a_call_of_under_a_second_keeps_both_talkers():
    x = np.array([A, B])[:, RATE : RATE + 6000]
    assert error(x, jaxbss.separate(x, RATE, method="auxiva", n_fft=128)) < 0.1


@pytest.mark.parametrize("way", WAYS)
def test_where_a_channel_drops_out_the_sources_come_from_another(way):
    x = ROOM.sum(0)
    x[0, -RATE:] = x[1, : RATE // 2] = 0
    y = np.sum(WAYS[way](x), 0)
    assert_close(y[: RATE // 2], x[0, : RATE // 2], 1e-4)
    assert_close(y[-RATE:], x[1, -RATE:], 1e-4)


@pytest.mark.parametrize("ref_mic", ["auto", 1])
def test_a_device_that_starts_late_does_not_spoil_the_rest(ref_mic):
    x, rest = ROOM.sum(0), slice(2 * RATE, None)
    x[0, : rest.start] = 0
    result = jaxbss.separate_with_details(x, RATE, ref_mic=ref_mic, **OPTIONS)
    assert result.ref_mic == 1
    assert_close(result.sources.sum(0), x[1], 1e-4)
    alone = jaxbss.separate(x[:, rest], RATE, ref_mic=1, **OPTIONS)
    assert error(np.asarray(alone), result.sources[:, rest]) < 1e-4


def with_third_channel():
    third = 0.7 * np.roll(ROOM[:, :1], 3, -1) + 0.5 * ROOM[:, 1:] * np.reshape([1, -1], (2, 1, 1))
    return np.hstack([ROOM, third]).sum(0)


def test_while_one_of_three_channels_drops_out_the_other_two_separate():
    x, during = with_third_channel(), slice(4 * RATE, 5 * RATE - 100)
    x[2, during] = 0
    y = jaxbss.separate(x, RATE, n_sources=2, **OPTIONS)
    assert error(ROOM[:, 0, during], y[:, during]) < 0.25


@pytest.mark.parametrize(("seconds", "n_sources"), [(1, 3), (3, 2)])
def test_a_channel_that_misses_much_is_left_out_where_the_others_will_do(seconds, n_sources):
    x = with_third_channel()
    x[2, seconds * RATE :] = 0
    y = jaxbss.separate(x, RATE, n_sources=n_sources, **OPTIONS)
    assert_close(y[:2], jaxbss.separate(x[:2], RATE, **OPTIONS), 1e-6)


@pytest.mark.parametrize("gains", [(1, 1), (1, 30), (1e-12, 1e-13)])
def test_gains_neither_raise_nor_hide_the_alarm(gains):
    gains = np.float32(gains)[:, None]
    assert hidden(gains * ROOM.sum(0)) == hidden(gains * ROOM.sum(0), 1) == []
    assert hidden(gains * SCENES["lapels"].sum(0), 1) == [(0,)]


def test_the_shadow_of_a_head_raises_no_alarm():
    far = [sosfilt(butter(2, 700, fs=RATE, output="sos"), voice) for voice in (A, B)]
    bright = [voice + 8 * np.gradient(np.gradient(voice)) for voice in (A, B)]
    assert hidden(np.array([bright[0] + far[1], far[0] + bright[1]])) == []


def test_the_best_microphone_under_jit_in_a_batch_and_beside_a_dead_one():
    x = SCENES["lapels"].sum(0) * np.float32([[1e-10], [2e-10]])
    options = OPTIONS | {"ref_mic": "best"}
    plain = jaxbss.separate_with_details(x, RATE, **options)
    assert plain.ref_mic.tolist() == [1, 0]
    traced = jax.jit(lambda x: jaxbss.separate_with_details(x, RATE, **options))(x)
    assert traced.ref_mic.tolist() == [1, 0]
    assert_close(traced.sources, plain.sources, 1e-2)
    assert_close(jaxbss.separate_batch([x], RATE, **options)[0], plain.sources, 1e-6)
    with pytest.warns(jaxbss.SeparationWarning, match="channel 0 is dead"):
        wider = jaxbss.separate_with_details(np.insert(x, 0, 0, axis=0), RATE, **options)
    assert wider.ref_mic[:2].tolist() == [2, 1]
    assert_close(wider.sources, [*plain.sources, 0 * x[0]], 1e-6)
