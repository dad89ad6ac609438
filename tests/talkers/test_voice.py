from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.signal import resample_poly

import jaxbss
from experiments.voice.errors import equal_error_rate, with_interval
from jaxbss import embed_voice
from jaxbss.talkers.voice import embedding
from tests.core.test_gradients import assert_lowers
from tests.mixtures import assert_close

RATE = 16_000
RELEASE = Path(__file__).parents[1] / "release"
FIRST, SECOND = jaxbss.demo_recording().dry


def test_the_shipped_model_is_small_and_whole():
    assert embedding.SHIPPED.stat().st_size < 3e6
    shapes = {name: one.shape for name, one in embedding.load_voice_weights().items()}
    assert shapes == embedding.shapes()


def test_a_stored_file_of_format_2_holds_what_one_of_format_1_does():
    old, new = (RELEASE / name for name in ("0.3.0/voice.npz", "voice_format_2.npz"))
    jax.tree.map(np.testing.assert_array_equal, *map(embedding.load_voice_weights, (old, new)))


def test_halves_of_one_voice_are_nearer_than_two_voices():
    vectors = np.array(
        [embed_voice(half, RATE) for x in (FIRST, SECOND) for half in np.split(x, 2)]
    )
    cosines = vectors @ vectors.T
    assert_close(np.diag(cosines), np.ones(4), 1e-4)
    assert min(cosines[0, 1], cosines[2, 3]) > cosines[:2, 2:].max() + 0.3


@pytest.mark.parametrize(
    ("change", "rate", "least"),
    [
        (lambda x: 1e-20 * x, RATE, 0.9999),
        (lambda x: np.float64(x) * 1e100, RATE, 0.9999),
        (lambda x: np.int16(x / abs(x).max() * 30_000), RATE, 0.999),
        (lambda x: x + 1, RATE, 0.999),
        (lambda x: np.pad(x, 3 * RATE), RATE, 0.98),
        (lambda x: resample_poly(x, 3, 1), 48_000, 0.99),
        (lambda x: resample_poly(x, 441, 160), 44_100, 0.99),
        (lambda x: resample_poly(x, 1, 2), 8000, 0.7),
    ],
)
def test_level_silence_and_rate_hardly_matter(change, rate, least):
    assert embed_voice(change(FIRST), rate) @ embed_voice(FIRST, RATE) > least


def test_chunks_add_up_to_the_whole():
    mels = np.float32(np.random.default_rng(0).lognormal(size=(500, embedding.N_MELS)))
    weights = embedding.load_voice_weights()
    whole = jax.jit(embedding.frame_vectors)(
        weights, np.pad(mels, ((embedding.REACH,) * 2, (0, 0)))
    )
    assert_close(embedding._summed(weights, mels), whole.sum(0), 1e-4)


def test_it_traces_with_finite_gradients_even_of_silence():
    clips = np.stack([FIRST[:RATE], 0 * FIRST[:RATE], np.nan * FIRST[:RATE]])
    other = embed_voice(SECOND, RATE)
    both = jax.value_and_grad(lambda x: embed_voice(x, RATE) @ other)
    cosines, slopes = jax.jit(jax.vmap(both))(clips)
    assert_close(cosines, np.array([embed_voice(clips[0], RATE) @ other, 0, 0]), 1e-3)
    assert np.isfinite(slopes).all() and slopes[0].any()
    assert_lowers(jax.jit(lambda x: embed_voice(x, RATE)), clips[0])


@pytest.mark.parametrize(
    ("clip", "rate", "message"),
    [
        (np.stack([FIRST, SECOND]), RATE, "one row"),
        (FIRST[:100], RATE, "shortest usable"),
        (0 * FIRST, RATE, "silent"),
        (np.nan * FIRST, RATE, "nan"),
        (FIRST, 16, "kilohertz"),
    ],
)
def test_refusals(clip, rate, message):
    with pytest.raises(ValueError, match=message):
        embed_voice(clip, rate)


def test_the_rates_interval_is_as_wide_as_its_spread_over_new_talkers():
    rng, talkers = np.random.default_rng(0), np.arange(36).repeat(4)
    draws = (rng.normal(size=(36, 8))[talkers] + rng.normal(size=(144, 8)) for _ in range(40))
    means, _, highs, _ = np.transpose([with_interval(vectors, talkers) for vectors in draws])
    assert np.mean(highs - means) == pytest.approx(2.2 * means.std(), rel=0.35)


def test_the_equal_error_rate_of_known_cases():
    talkers, rng = np.arange(200) % 10, np.random.default_rng(0)
    assert equal_error_rate(np.eye(10)[talkers], talkers) == 0
    assert equal_error_rate(rng.normal(size=(200, 8)), talkers) == pytest.approx(0.5, abs=0.03)


def test_unseen_real_talkers_are_told_apart(data):
    from experiments.rooms import read_resampled

    clips = [read_resampled(path)[0] for path in sorted(data.glob("speech/*.flac"))[::3]]
    vectors = [embed_voice(x[k * 3 * RATE :][: 3 * RATE], RATE) for x in clips for k in range(3)]
    assert equal_error_rate(np.array(vectors), np.arange(len(vectors)) // 3) < 0.06
