import jax
import numpy as np
import pytest

from jaxbss.metrics import bss_eval, bss_eval_improvement, si_sdr, si_sdr_improvement

TONES = np.sin(2 * np.pi * np.outer([3, 7], np.arange(100)) / 100).astype(np.float32)
LEAKY = np.float32([[0.01, 1], [1, 0.1]]) @ TONES


def test_orthogonal_leaks_give_their_level_in_any_order_and_at_any_gain():
    np.testing.assert_allclose(si_sdr(TONES, -1e-25 * LEAKY), [20, 40], atol=1e-3)


def test_improvement_takes_off_the_mixtures_score():
    gains = si_sdr_improvement(TONES, LEAKY, TONES[0] + 0.1 * TONES[1])
    np.testing.assert_allclose(gains, [0, 60], atol=1e-3)


def test_gradient_under_jit_and_vmap():
    def score(leak):
        return si_sdr(TONES, TONES + leak * TONES[::-1]).mean()

    leaks = np.float32([0.1, 0.5])
    slopes = jax.jit(jax.vmap(jax.grad(score)))(leaks)
    np.testing.assert_allclose(slopes, -20 / np.log(10) / leaks, rtol=1e-4)


@pytest.mark.parametrize("score", [si_sdr, bss_eval])
@pytest.mark.parametrize(
    ("references", "estimates", "message"),
    [
        (TONES * [[1], [0]], LEAKY, "reference 1 is silent"),
        (TONES, LEAKY * [[np.nan], [1]], "sample 0 of estimate 0 is nan"),
        (TONES, LEAKY[:, :90], "100 samples and the estimates have 90"),
        (TONES.T, LEAKY.T, "transpose"),
        (TONES[0], LEAKY[0], r"\(sources, samples\)"),
        (TONES, LEAKY * 1j, "real waveforms"),
    ],
)
def test_bad_input_is_refused(score, references, estimates, message):
    with pytest.raises(ValueError, match=message):
        score(references, estimates)


@pytest.mark.parametrize("score", [si_sdr_improvement, bss_eval_improvement])
@pytest.mark.parametrize(("mixture", "message"), [(TONES, r"x\[0\]"), (TONES[0, 1:], "has 99")])
def test_a_bad_mixture_is_refused(score, mixture, message):
    with pytest.raises(ValueError, match=message):
        score(TONES, LEAKY, mixture)
