import jax
import mir_eval
import numpy as np
import pyroomacoustics as pra
import pytest
import scipy.linalg
import soundfile
import soxr
from scipy.signal import fftconvolve

import jaxbss
from jaxbss.metrics import bss_eval, bss_eval_improvement, toeplitz

pytestmark = pytest.mark.filterwarnings("ignore:mir_eval.separation:FutureWarning")

SAMPLES = 24_000


def cut(signals):
    return np.array([signal[4000 : 4000 + SAMPLES] for signal in signals])


def narrowband(signals, rate):
    return [soxr.resample(soxr.resample(signal, 16_000, 8000), 8000, rate) for signal in signals]


def separation(dry):
    """References, and what pyroomacoustics' AuxIVA makes of their convolutive mixture."""
    n = len(dry)
    responses = np.random.default_rng(0).normal(size=(n, n, 8)) * 0.3 ** np.arange(8)
    dry = dry / dry.std(axis=1, keepdims=True)
    images = fftconvolve(dry[:, None], responses, axes=-1)[..., :SAMPLES].astype(np.float32)
    X = np.asarray(jaxbss.stft(images.sum(axis=0), 512, 256), complex)
    Y = pra.bss.auxiva(X.T, n_iter=10).T
    return images[:, 0], np.asarray(jaxbss.istft(Y, 512, 256, length=SAMPLES))


def at_40_db(references, estimates):
    """The same errors, scaled down."""
    n = len(references)
    errors = estimates[abs(np.corrcoef(references, estimates)[:n, n:]).argmax(axis=1)] - references
    return references + 0.01 * errors * (references.std(axis=1) / errors.std(axis=1))[:, None]


def assert_as_mir_eval(references, estimates, tolerance=0.01):
    *theirs, their_order = mir_eval.separation.bss_eval_sources(
        references.astype(float), estimates.astype(float)
    )
    for score in (bss_eval, jax.jit(bss_eval)):
        *ours, order = score(references, estimates)
        np.testing.assert_array_equal(order, their_order)
        np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)
        assert all(isinstance(x, jax.Array) and x.dtype == references.dtype for x in ours)


@pytest.fixture(scope="module")
def voices():
    return jaxbss.demo_recording().dry


@pytest.fixture(scope="module")
def pair(voices):
    return separation(cut(voices))


@pytest.mark.parametrize("rate", [None, 16_000, 48_000])
def test_speech_matches_mir_eval(voices, rate):
    references, estimates = separation(cut(narrowband(voices, rate) if rate else voices))
    assert_as_mir_eval(references, estimates)
    assert_as_mir_eval(references, at_40_db(references, estimates)[::-1])


@pytest.mark.parametrize("n_sources", [2, 4])
def test_music_matches_mir_eval(data, n_sources):
    files = [*sorted(data.glob("sisec/*_src_*")), *sorted(data.glob("sisec/*nodrums*_sim_1*"))]
    dry = cut(soundfile.read(path, always_2d=True)[0][:, 0] for path in files[:n_sources])
    references, estimates = separation(dry)
    assert_as_mir_eval(references, at_40_db(references, estimates))


def test_three_band_limited_talkers_match_mir_eval(voices):
    dry = cut(narrowband([*voices, voices[0, 60_000:]], 16_000))
    assert_as_mir_eval(*separation(dry))


def test_sdr_is_right_where_the_normal_equations_fail_in_float64(voices):
    """With smooth ends, nothing but rounding is left above 4 kHz. The truth is found by QR."""
    faded = [voice[8000:16_000] * np.hanning(8000) for voice in voices]
    references, estimates = separation(np.array(narrowband(faded, 48_000)))
    sdr, _, _, order = bss_eval(references, estimates)
    delays = scipy.linalg.convolution_matrix(references[0].astype(float), 512)
    estimate = np.pad(estimates[order[0]].astype(float), (0, 511))
    target = (scipy.linalg.qr_multiply(delays, estimate)[0] ** 2).sum()
    assert sdr[0] == pytest.approx(10 * np.log10(target / (estimate @ estimate - target)), abs=0.01)


def test_the_normal_equations_are_right_or_decline(voices):
    noise, answers = np.random.default_rng(0).normal(size=(2, SAMPLES)), 0
    twins = voices[[0, 0]] + [[0], [1e-3]] * voices[[1, 1]]
    for hard in (voices + 3, twins, narrowband(voices, 16_000)):
        for window in (1, np.hanning(SAMPLES)):
            references = np.float32(np.round(2**15 * cut(hard) * window) / 2**15)
            estimates = np.float32(references + 0.1 * references[::-1] + 1e-4 * noise)
            if toeplitz.energies(references, estimates) is not None:
                exact = mir_eval.separation.bss_eval_sources(*np.float64([references, estimates]))
                np.testing.assert_allclose(bss_eval(references, estimates), exact, atol=1e-3)
                answers += 1
    assert answers >= 5
    assert toeplitz.energies(references[[0, 0]], estimates) is None


def test_float64_is_exact(pair, x64):
    assert_as_mir_eval(*(signals.astype(float) for signals in pair), tolerance=1e-6)


def test_swapped_references_and_any_level_give_the_same_scores(pair):
    references, estimates = pair
    swapped = bss_eval(references[::-1] * 1e-25, estimates * 1e25)
    np.testing.assert_allclose(np.array(swapped)[:, ::-1], bss_eval(*pair), atol=1e-3)


def test_equal_references_and_perfect_estimates_give_finite_scores(pair):
    references, estimates = pair
    assert np.isfinite(bss_eval(references[[0, 0]], estimates)).all()
    assert 90 < np.min(bss_eval(references, references)[:3]) < np.inf


def test_improvement_is_the_score_less_the_mixtures_under_vmap(pair):
    references, estimates = pair
    mixture = references.sum(axis=0)
    batch = np.stack([estimates, np.full_like(estimates, np.nan)])
    gains = jax.vmap(bss_eval_improvement, (None, 0, None))(references, batch, mixture)
    after, before = bss_eval(*pair), bss_eval(references, np.stack([mixture] * 2))
    np.testing.assert_allclose(gains.sdr[0], after.sdr - before.sdr, atol=1e-3)
    np.testing.assert_allclose(gains.sir[0], after.sir - before.sir, atol=1e-3)
    assert np.isnan(gains.sdr[1]).all()


def test_gradient_matches_finite_differences(pair):
    def total(signals):
        sdr, sir, sar, _ = bss_eval(*signals)
        return (sdr + 2 * sir + 3 * sar).sum()

    signals = np.stack(pair)
    gradient = jax.jit(jax.grad(total))(signals)
    for which in range(2):
        step = np.zeros_like(signals)
        step[which] = 1e-4 * (signals[1 - which] + signals[which, ::-1] ** 2)
        change = (total(signals + step) - total(signals - step)) / 2
        assert np.vdot(gradient, step) == pytest.approx(float(change), rel=0.02)


def test_lowers_for_a_tpu_in_32_bits_at_the_highest_precision(pair):
    text = jax.export.export(jax.jit(bss_eval), platforms=["tpu"])(*pair).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "f64" not in text


def test_too_many_sources_are_refused():
    with pytest.raises(ValueError, match="up to 16 sources"):
        bss_eval(np.ones((17, 100)), np.ones((17, 100)))
