"""Rows of zeros pad a batch, and a broken signal spoils nothing but its own scores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbss.metrics import bss_eval, bss_eval_improvement, si_sdr, si_sdr_improvement

A, B, *NOISE = np.random.default_rng(0).standard_normal((5, 2560), np.float32)
ZERO, MIXTURE = 0 * A, A + B + 0.1 * NOISE[2]
TRUTH = np.stack([A, B, ZERO])
GUESSES = np.stack([B + 0.1 * A + 0.01 * NOISE[0], A + 0.1 * B + 0.01 * NOISE[1], ZERO])


def with_slopes(score):
    def total(*signals):
        return jnp.nansum(scores := jnp.stack(score(*signals))), scores

    return jax.jit(jax.vmap(jax.grad(total, (0, 1, 2), has_aux=True)))


SCORES = {
    "bss_eval": lambda *signals: bss_eval_improvement(*signals)[:3],
    "si_sdr": lambda *signals: [si_sdr(*signals[:2]), si_sdr_improvement(*signals)],
}
BATCHED = {name: with_slopes(score) for name, score in SCORES.items()}
pytestmark = [pytest.mark.parametrize("name", SCORES), pytest.mark.xdist_group("padding")]


def beside_a_broken_mixture(name, *signals):
    batch = (np.stack([x, np.where(x > 0, np.float32(np.inf), np.nan)]) for x in signals)
    slopes, scores = jax.device_get(BATCHED[name](*batch))
    assert np.isnan(scores[1]).all() and not any(slope[1].any() for slope in slopes)
    assert all(np.isfinite(slope).all() for slope in slopes)
    return scores[0], [slope[0] for slope in slopes]


def test_silent_rows_in_any_position_change_no_other_score_or_slope(name):
    expected = np.array(SCORES[name](TRUTH[:2], GUESSES[:2], MIXTURE))
    _, slopes = beside_a_broken_mixture(name, TRUTH, GUESSES, MIXTURE)
    assert not slopes[0][2].any() and not slopes[1][2].any()
    for i, j in [(1, 0), (2, 1)]:
        scores, moved = beside_a_broken_mixture(
            name, np.roll(TRUTH, i, 0), np.roll(GUESSES, j, 0), MIXTURE
        )
        scores = np.roll(scores, -i, 1)
        np.testing.assert_allclose(scores[:, :2], expected, atol=1e-3)
        assert np.isnan(scores[:, 2]).all()
        np.testing.assert_allclose(np.roll(moved[1], -j, 0), slopes[1], atol=1e-2)


def test_the_slopes_are_those_of_the_live_rows_at_any_level(name):
    signals = TRUTH, GUESSES, MIXTURE
    _, slopes = beside_a_broken_mixture(name, *signals)
    for which, slope in enumerate(slopes):
        step = [1e-4 * slope / slope.std() if k == which else 0 for k in range(3)]
        ends = ([x + sign * s for x, s in zip(signals, step, strict=True)] for sign in (1, -1))
        above, below = (np.sum(SCORES[name](r[:2], e[:2], m)) for r, e, m in ends)
        assert np.vdot(slope, step[which]) == pytest.approx((above - below) / 2, rel=0.02)
    for scale in (1e-20, 1e15):
        _, scaled = beside_a_broken_mixture(name, *(scale * x for x in signals))
        for ours, expected in zip(scaled, slopes, strict=True):
            np.testing.assert_allclose(scale * ours, expected, atol=1e-2 * abs(expected).max())


@pytest.mark.parametrize("spare", [NOISE[0], np.inf * A])
def test_a_spare_estimate_goes_to_the_silent_reference(name, spare):
    expected = SCORES[name](TRUTH[:2], GUESSES[:2], MIXTURE)
    scores, _ = beside_a_broken_mixture(name, TRUTH, np.stack([spare, *GUESSES[:2]]), MIXTURE)
    np.testing.assert_allclose(scores[:, :2], expected, atol=1e-3)


def test_a_lone_reference_gets_its_own_estimate_however_poor(name):
    truth, poor = np.stack([ZERO, A, ZERO]), A + 2 * B
    expected = SCORES[name](A[None], poor[None], MIXTURE)[0][0]
    for guesses in ([poor, NOISE[0], ZERO], [NOISE[0], ZERO, poor]):
        scores, _ = beside_a_broken_mixture(name, truth, np.stack(guesses), MIXTURE)
        np.testing.assert_allclose(scores[0], [np.nan, expected, np.nan], atol=1e-3)


def test_a_silent_estimate_or_mixture_leaves_only_its_own_scores_out(name):
    truth = np.stack([NOISE[2], A, B])
    scores, _ = beside_a_broken_mixture(name, truth, GUESSES, MIXTURE)
    assert np.isnan(scores[:, 0]).all() and (scores[0, 1:] > 15).all()
    assert np.isnan(beside_a_broken_mixture(name, truth, GUESSES, ZERO)[0][-1]).all()


def test_a_broken_reference_leaves_the_others_their_sdr_alone(name):
    truth = np.stack([A, B, np.nan * A])
    scores, _ = beside_a_broken_mixture(name, truth, GUESSES, MIXTURE)
    expected = SCORES[name](TRUTH[:2], GUESSES[:2], MIXTURE)[0]
    np.testing.assert_allclose(scores[0, :2], expected, atol=1e-3)
    assert np.isnan(scores[1:, :2]).all() == (name == "bss_eval")


def test_padded_references_may_be_held_fixed(name):
    score = {"bss_eval": lambda *pair: bss_eval(*pair).sir, "si_sdr": si_sdr}[name]
    assert jax.eval_shape(lambda guesses: score(TRUTH, guesses), GUESSES).shape == (3,)


def test_the_slope_of_a_whole_batch_is_that_of_each_mixture(name):
    def total(guesses):
        scores = jax.vmap(SCORES[name], (None, 0, None))(TRUTH, guesses, MIXTURE)
        return jnp.nansum(jnp.stack(scores))

    expected = beside_a_broken_mixture(name, TRUTH, GUESSES, MIXTURE)[1][1]
    np.testing.assert_allclose(jax.grad(total)(GUESSES[None])[0], expected, atol=1e-2)
