import jax
import numpy as np
import pytest
from scipy.signal import resample_poly

import jaxbss
from experiments.quality.scenes import random_room
from experiments.quality.songs import stems
from experiments.rooms import play
from jaxbss import auto
from jaxbss.options import Options
from jaxbss.separation.auto import tiles
from jaxbss.separation.auto.blending import agreed
from jaxbss.separation.plan import plan
from jaxbss.signal.frames import Frame
from tests.mixtures import RATE, assert_close, gain, noise_bursts, talkers


def test_overlap_ranks_separations_by_their_leak():
    clean = talkers()[:, 0]
    scores = [auto.overlap(clean + leak * clean[::-1], RATE) for leak in (0, 0.1, 0.3, 1)]
    assert np.diff(scores).min() > 0
    assert scores[-1] == pytest.approx(1, abs=1e-3)


def test_blend_matches_sources_and_takes_each_band_from_the_better_candidate():
    images = talkers()
    leak = 0.3 * (images[::-1] - images)
    low = resample_poly(resample_poly(leak, 1, 8, axis=-1), 8, 1, axis=-1)
    candidates = np.stack([images + low, (images + leak - low)[::-1]])
    average, weights = auto.blend(candidates, RATE)
    assert gain(images, average[:, 0]) > max(gain(images, y[:, 0]) for y in candidates) + 3
    assert weights.sum() == pytest.approx(1)


def test_refit_cleans_leaky_sources_and_keeps_their_sum():
    images = talkers()
    leaky = 0.8 * images + 0.2 * images[::-1]
    cleaned = auto.refit(images.sum(0), leaky, RATE)
    assert gain(images, cleaned[:, 0]) > gain(images, leaky[:, 0]) + 1
    assert_close(cleaned.sum(0), images.sum(0), 1e-5)


@pytest.mark.parametrize(("n_channels", "n_sources"), [(3, 2), (2, 3)])
def test_a_padded_batch_under_jit_equals_single_calls(n_channels, n_sources, x64, unoptimised):
    """At this rate the clip has two candidate frames."""

    def separate(x):
        return jaxbss.separate(x, 1000, n_sources=n_sources, n_iter=2, ref_mic=None)

    x = noise_bursts(n_channels, n_samples=1216)[:, :1200]
    y = jax.jit(jax.vmap(separate))(np.pad([x, 0 * x, x * np.nan], [(0, 0), (0, 0), (0, 60)]))
    assert_close(y[0, ..., :1200], separate(x), 1e-6)
    assert_close(y[0, ..., :1200].sum(0), x, 1e-9)
    assert not y[1:].any()


def test_the_default_separates_the_demo_and_as_well_at_48_khz():
    images = jaxbss.demo_recording().images
    result = jaxbss.separate_with_details(images.sum(0), 16_000)
    assert gain(images, result.sources) > 11
    assert result.describe().startswith("auto: 2 sources, frames 2048 (")
    assert result.weights.sum() == pytest.approx(1)

    high = resample_poly(images, 3, 1, axis=-1)
    y = jaxbss.separate(high.sum(0), 48_000)
    assert gain(high, y) == pytest.approx(gain(images, result.sources), abs=0.5)
    assert_close(y.sum(0), high.sum(0)[0], 1e-5)


def test_instruments_are_separated_and_gain_from_regrouping_their_partials(monkeypatch):
    def mean_gain():
        return np.mean([gain(one, jaxbss.separate(one.sum(0), 16_000)) for one in songs])

    rngs = map(np.random.default_rng, range(4))
    songs = [np.float32(play(stems(2, 8, rng), random_room(2, 2, rng))) for rng in rngs]
    regrouped = mean_gain()
    monkeypatch.setattr(tiles, "regroup", lambda members, *_: members)
    assert regrouped > max(12, mean_gain() + 3)


def test_talkers_who_were_panned_apart_are_separated():
    images = np.float32([[0.8, 0.6], [0.6, 0.8]])[..., None] * jaxbss.demo_recording().dry[:, None]
    assert gain(images, jaxbss.separate(images.sum(0), 16_000)) > 20


@pytest.mark.parametrize("n_sources", [2, 5])
def test_candidates_outvote_a_band_that_one_of_them_swapped_unless_the_vote_is_close(n_sources):
    frames = [Frame(size, size // 4) for size in (64, 128, 256)]
    x = np.random.default_rng(0).normal(size=(n_sources, 16_000))
    truth = [np.eye(n_sources)[:, None, :, None] + np.zeros(n // 2 + 1, complex) for n, _ in frames]
    for one in truth:  # nobody separates the top of the spectrum, where a swap changes little
        one[..., len(one.T) * 3 // 4 :] += 1
    given = [np.roll(truth[0], 1, 0), truth[1], truth[2].copy()]
    for band in (slice(40, 55), slice(110, 120)):
        given[2][..., band] = np.roll(given[2][..., band], 1, 0)
    truth[2][..., 110:120] = given[2][..., 110:120]
    for actual, expected in zip(agreed(given, frames, x), truth, strict=True):
        assert_close(actual, expected, 1e-12)


def test_a_long_clip_is_tried_at_the_short_frames_too():
    for seconds in (12, 40):
        frames = plan(2, seconds * 16_000, 16_000, Options()).frames
        assert [frame.n_fft for frame in frames] == [2048, 4096, 8192, 16384]
