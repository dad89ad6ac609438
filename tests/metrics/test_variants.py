"""Images, other filter lengths, fixed orders, and unequal numbers of signals."""

import jax
import mir_eval
import numpy as np
import pytest

import jaxbss
from jaxbss import metrics

A, B, NOISE = np.random.default_rng(0).normal(size=(3, 4000)).astype(np.float32)
REFERENCES = np.stack([A, B])
ESTIMATES = np.stack([B + 0.1 * A, A + 0.01 * B]) + 0.01 * NOISE


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_image_scores_are_mir_evals():
    images = jaxbss.demo_recording().images[..., 20_000:32_000]
    noise = np.random.default_rng(0).normal(size=images.shape).astype(np.float32)
    estimates = 0.8 * images[::-1] + 0.1 * np.roll(images, 3, -1) + 0.03 * images.std() * noise
    expected = mir_eval.separation.bss_eval_images(np.float64(images.mT), np.float64(estimates.mT))
    np.testing.assert_allclose(metrics.bss_eval_images(images, estimates), expected, atol=0.01)
    with pytest.raises(ValueError, match="sources, channels, samples"):
        metrics.bss_eval_images(images.mT, estimates.mT)


@pytest.mark.parametrize(("taps", "wrap"), [(1, None), (37, None), (600, None), (600, jax.jit)])
def test_another_filter_length_is_least_squares_with_that_many_delays(taps, wrap):
    estimate = A + 0.5 * np.roll(A, 20) + 0.3 * np.roll(A, 550) + 0.1 * NOISE
    delayed = np.stack([np.pad(A, (lag, taps - lag)) for lag in range(taps)], 1).astype(float)
    padded = np.pad(estimate, (0, taps))
    target = delayed @ np.linalg.solve(delayed.T @ delayed, delayed.T @ padded)
    expected = 10 * np.log10((target**2).sum() / ((padded - target) ** 2).sum())

    def sdr(estimate):
        return metrics.bss_eval(A[None], estimate[None], filter_length=taps).sdr[0]

    assert (wrap(sdr) if wrap else sdr)(estimate) == pytest.approx(expected, abs=0.002)


def test_an_order_is_returned_or_held():
    scores, order = metrics.si_sdr_with_order(REFERENCES, ESTIMATES)
    assert order.tolist() == [1, 0]
    assert scores.tolist() == pytest.approx([37, 20], abs=0.3)
    held = metrics.si_sdr(REFERENCES, ESTIMATES, order=[0, 1])
    assert held[0] == metrics.si_sdr(A[None], ESTIMATES[:1])[0] < -15
    assert metrics.bss_eval(REFERENCES, ESTIMATES, order=[0, 1]).sdr.max() < 0
    for wrong in ([0], [0, 2], [0.0, 1.0]):
        with pytest.raises(ValueError, match="order must give each"):
            metrics.si_sdr(REFERENCES, ESTIMATES, order=wrong)


def test_spare_estimates_are_left_out_and_a_spare_reference_has_no_score():
    whole = metrics.bss_eval_improvement(REFERENCES, ESTIMATES, A + B)
    more = metrics.bss_eval_improvement(REFERENCES, np.vstack([NOISE, ESTIMATES]), A + B)
    assert more.order.tolist() == [2, 1]
    np.testing.assert_allclose(more.sdr, whole.sdr, atol=1e-4)
    fewer = metrics.bss_eval_improvement(REFERENCES, ESTIMATES[:1], A + B)
    assert fewer.order.tolist() == [-1, 0]
    np.testing.assert_allclose(fewer.sdr, [np.nan, whole.sdr[1]], atol=1e-4)
    scores, order = jax.jit(metrics.si_sdr_with_order)(REFERENCES, ESTIMATES[:1])
    assert order.tolist() == [-1, 0]
    np.testing.assert_allclose(scores, [np.nan, 20], atol=0.3)
