import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import soxr
from scipy.signal import fftconvolve

import jaxbss
from jaxbss.signal.clocks.joining import Joined, holds_sound
from jaxbss.signal.readers import InMemory

RATE = 16_000


@cache
def pair():
    return jaxbss.demo_recording().mixture


def stored(x, offset=0.0, ppm=0.0, rate=RATE):
    """What a device holds that started `offset` seconds late."""
    late = round(offset * RATE)
    before = np.random.default_rng(0).normal(0, 1e-3, (*x.shape[:-1], max(-late, 0)))
    x = np.concatenate([before.astype(x.dtype), x[..., max(late, 0) :]], -1)
    return soxr.resample(x.T, RATE, rate * (1 + 1e-6 * ppm)).T


@pytest.mark.parametrize(
    ("offset", "ppm", "rate", "gain"),
    [(0.7, 200, RATE, 1), (-3.3, -200, 44_100, 1e-6), (0, 20, 8000, -3e4), (-600, 60, 8000, 1)],
)
def test_the_start_and_the_drift_are_found(offset, ppm, rate, gain):
    left, right = pair()
    joined = jaxbss.synchronize([left, gain * stored(right, offset, ppm, rate)], [RATE, rate])
    np.testing.assert_allclose(joined.offsets, [0, offset], atol=1e-3)
    np.testing.assert_allclose(joined.drifts, [0, ppm], atol=1)
    assert joined.signals.shape == pair().shape


def test_the_first_device_may_be_the_early_one():
    left, right = pair()
    joined = jaxbss.synchronize([stored(left, -600, rate=8000), stored(right, 0, 90)], [8000, RATE])
    assert joined.offsets[1] == pytest.approx(600, abs=1e-3)
    assert joined.drifts[1] == pytest.approx(90, abs=1)


def test_the_samples_are_put_back_in_their_places():
    left = pair()[0]
    first, second = jaxbss.synchronize([left, stored(left, 1, 150, 48_000)], [RATE, 48_000]).signals
    assert np.array_equal(first, left)
    assert not second[: RATE - 1].any()
    assert (second - left)[RATE + 200 : -200].std() < 0.05 * left.std()


def test_talkers_who_take_turns_are_no_drift():
    rng, dry = np.random.default_rng(0), jaxbss.demo_recording().dry
    rooms = 0.01 * rng.normal(size=(2, 2, 2000)) * np.exp(-np.arange(2000) / 500)
    rooms[0, 0, 0] = rooms[0, 1, 4] = rooms[1, 0, 4] = rooms[1, 1, 0] = 1
    x = np.hstack(list(fftconvolve(dry[:, None], rooms, axes=-1)))
    joined = jaxbss.synchronize([x[0], stored(x[1], 0.5, -40)], RATE)
    assert joined.drifts[1] == pytest.approx(-40, abs=1)
    assert joined.offsets[1] == pytest.approx(0.5, abs=1.5e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_channels_of_one_clock_come_through_unchanged(dtype):
    x = (pair().astype(np.float64) * 10_000 * np.pi / 3).astype(dtype)
    joined = jaxbss.synchronize(x, RATE)
    assert np.array_equal(joined.signals, x)
    assert not joined.offsets.any() and not joined.drifts.any()


def test_a_device_keeps_its_channels_together_and_needs_only_one_that_works():
    left, right = pair()
    hiss = np.random.default_rng(0).normal(0, 0.3, len(left)).astype(np.float32)
    second = stored(np.stack([hiss, 0 * left, right]), -1, 100)
    joined = jaxbss.synchronize([np.stack([0 * left, left]), second, right[RATE:]], RATE)
    np.testing.assert_allclose(joined.offsets, [0, -1, 1], atol=1e-3)
    np.testing.assert_allclose(joined.drifts, [0, 100, 0], atol=1)
    assert (joined.signals.std(1) > 1e-4).tolist() == [False, True, True, False, True, True]
    assert [note.channels for note in joined.notes] == [(2, 3, 4)] * 2 + [(5,)] * 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sound_outside_the_first_devices_span_is_covered(dtype):
    left, right = pair().astype(dtype)
    first = left[RATE : -2 * RATE] * dtype(np.pi / 3)
    joined = jaxbss.synchronize([first, stored(right, 0, -100)], RATE)
    np.testing.assert_allclose(joined.offsets, [1, 0], atol=1e-3)
    assert joined.signals.shape[1] == pytest.approx(8 * RATE, abs=2)
    assert np.array_equal(joined.signals[0, round(joined.offsets[0] * RATE) :][: 5 * RATE], first)
    assert joined.signals[1].var() == pytest.approx(right.var(), rel=0.01)
    assert [note.kind for note in joined.notes] == ["synchronized", "not-recording"]
    assert "1.000 s before" in joined.notes[0].message and "ppm slow" in joined.notes[0].message
    assert joined.notes[1].message.startswith("device 0 was not recording for 3.00 s")


def test_only_steady_noise_is_left_out_and_a_note_says_so():
    joined = jaxbss.synchronize([pair()[0], stored(pair()[1], -2)], RATE)
    assert np.array_equal(joined.signals[0], pair()[0])
    assert joined.notes[1].message.startswith("2.00 s at the ends of device 1")


def test_a_device_that_never_overlaps_the_first_is_placed_through_another():
    left, right = pair()
    devices = [left[: 7 * RATE // 2], stored(left, 4.5, 50), stored(right, 0, -80)]
    joined = jaxbss.synchronize(devices, RATE)
    np.testing.assert_allclose(joined.offsets, [0, 4.5, 0], atol=2e-3)
    np.testing.assert_allclose(joined.drifts, [0, 50, -80], atol=5)


def test_blocks_give_the_same_samples_and_are_read_in_small_parts():
    class Watched(InMemory):
        def read(self, start, stop):
            assert stop - start < 6 * RATE
            return super().read(start, stop)

    arrays = [pair()[0], stored(pair()[1], -20, 70)]
    joined = Joined([Watched(x[None], RATE) for x in arrays], is_wanted=holds_sound)
    blocks = [joined.read(at, at + 30_001) for at in range(0, joined.n_samples, 30_001)]
    assert np.array_equal(np.hstack(blocks), jaxbss.synchronize(arrays, RATE).signals)


@pytest.mark.parametrize("hum", [0, 0.05])
def test_other_events_are_refused_even_with_the_same_hum(hum):
    dry = jaxbss.demo_recording().dry
    mains = hum * np.sign(np.sin(2 * np.pi * 50 * np.arange(dry.shape[1]) / RATE + 0.1))
    with pytest.raises(ValueError, match=r"device 1 and device 0 do not seem to be .* one event"):
        jaxbss.synchronize(dry + mains, RATE)


def test_a_shared_opening_is_not_one_event_and_a_jump_is_told():
    left, right = pair()
    rng = np.random.default_rng(0)
    others = rng.normal(size=(2, 16 * RATE)) * rng.uniform(0, 0.2, (2, 80)).repeat(RATE // 5, 1)
    with pytest.raises(ValueError, match="one event: they match for only"):
        jaxbss.synchronize(np.hstack([pair()[:, : 4 * RATE], others]), RATE)
    jumped = np.delete(right, np.s_[4 * RATE : 4 * RATE + 8000])
    assert jaxbss.synchronize([left, jumped], RATE).notes[-1].kind == "partial-match"


@pytest.mark.parametrize(
    ("change", "rate", "message"),
    [
        (lambda x: [], RATE, "nothing to synchronise"),
        (lambda x: x[0], RATE, "one array for each device"),
        (lambda x: [x[0], x.T], RATE, "device 1: .* transpose"),
        (lambda x: [x[0], x[1] + 0j], RATE, "device 1: expected real"),
        (lambda x: [x[0], x[1, :9000]], RATE, "device 1 is too short"),
        (lambda x: [x[0], 0 * x[1]], RATE, "device 1 is silent"),
        (lambda x: [x[0], np.r_[x[1], np.nan]], RATE, "device 1: sample 128000 .* nan"),
        (lambda x: [x[0], np.tile(x, (16, 1))], RATE, "33 channels"),
        (list, [RATE] * 3, "3 sample rates for 2 devices"),
        (list, 16, "sample rate must be"),
        (list, [RATE, np.nan], "device 1: the sample rate"),
    ],
)
def test_bad_input_is_refused_for_its_cause(change, rate, message):
    with pytest.raises(ValueError, match=message):
        jaxbss.synchronize(change(pair()), rate)


def test_neither_jax_nor_scipy_is_imported():
    code = "import sys, jaxbss.signal.faults.scan, jaxbss.signal.clocks.joining; "
    code += "exit(bool({'jax', 'scipy'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
