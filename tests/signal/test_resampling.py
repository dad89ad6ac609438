import numpy as np
import pytest

from jaxbss.signal.readers import InMemory
from jaxbss.signal.resampling import Resampled

NOISE = np.random.default_rng(0).normal(size=(2, 70_000)).astype(np.float32)


def tones(places, cycles_per_sample):
    return np.cos(2 * np.pi * np.outer(cycles_per_sample, places) + 1)


@pytest.mark.parametrize(
    ("ratio", "offset"), [(1, 0.5), (1.0002, -300.3), (44_100 / 16_000, 7.9), (1 / 6, 0), (12, 1)]
)
def test_tones_are_found_between_the_samples(ratio, offset):
    pitches = np.array([0, 0.01, 0.47]) / max(ratio, 1)
    reader = InMemory(tones(np.arange(int(50_000 * ratio)), pitches), 48_000)
    y = Resampled(reader, ratio, offset, 50_000).read(2000, 48_000)
    assert y.dtype == np.float32
    assert abs(y - tones(offset + ratio * np.arange(2000, 48_000), pitches)).max() < 2e-5


@pytest.mark.parametrize("ratio", [1, 3, 1 / 3, 44_100 / 16_000, 16_000 / 44_100])
def test_the_short_cut_for_common_rates_equals_the_general_way(ratio):
    quick = Resampled(InMemory(NOISE, 8000), ratio, 0.3, 25_000)
    general = Resampled(InMemory(NOISE, 8000), np.nextafter(ratio, 9), 0.3, 25_000)
    np.testing.assert_allclose(quick.read(0, 25_000), general.read(0, 25_000), atol=1e-5)
    assert "_chirps" in vars(general) and "_chirps" not in vars(quick)


def test_what_the_new_rate_cannot_hold_is_removed():
    slower = Resampled(InMemory(tones(np.arange(30_000), [0.168, 0.4]), 48_000), 3, 0, 10_000)
    assert slower.sample_rate == 16_000
    assert abs(slower.read(300, 9700)).max() < 2e-5


@pytest.mark.parametrize("offset", [-5, 0, 69_990])
def test_a_whole_offset_copies_the_samples(offset):
    y = Resampled(InMemory(NOISE, 8000), 1, offset, 100).read(0, 1000)
    np.testing.assert_array_equal(y, np.pad(NOISE, ((0, 0), (5, 100)))[:, 5 + offset :][:, :100])


def test_reads_agree_in_any_order_and_are_zero_outside():
    resampled = Resampled(InMemory(NOISE, 8000), 0.9999, -1000.25, 80_000)
    whole = resampled.read(0, 80_000)
    assert np.flatnonzero(whole[0])[[0, -1]].tolist() == [1000, 71_007]
    for start, stop in [(59_999, 60_001), (0, 1), (70_000, 90_000), (5, 5), (900, 45_000)]:
        np.testing.assert_array_equal(resampled.read(start, stop), whole[:, start:stop])


def test_overlapping_reads_never_go_back_in_the_reader():
    reader, starts = InMemory(NOISE, 8000), []
    read = reader.read
    reader.read = lambda start, stop: starts.append(start) or read(start, stop)
    resampled = Resampled(reader, 0.5, 0.3, 140_000)
    for start in range(0, 140_000, 15_000):
        resampled.read(start, start + 50_000)
    assert starts == sorted(starts)
