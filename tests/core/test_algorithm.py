import dataclasses
from functools import partial

import jax
import numpy as np
import pytest

import jaxbss
from tests.mixtures import assert_close, spectrogram

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
KEY = jax.random.key(0)
X = 300 * spectrogram()


def solved(algo, X=X):
    return jaxbss.run(algo, algo.init(X, KEY), X, 30)


@pytest.mark.parametrize("n_channels", [2, 3])
def test_filters_applied_by_hand_give_the_outputs(n_channels):
    X, algo = 300 * spectrogram(n_channels), jaxbss.auxiva(n_sources=2)
    state = solved(algo, X)
    by_hand = np.einsum("nmf,mft->nft", algo.filters(state, X, ref_mic=1), X)
    assert_close(by_hand, algo.images(state, X)[:, 1], 1e-12)
    assert_close(by_hand, algo.images(state, X, [1])[:, 0], 1e-12)


def test_factors_model_the_images_in_the_input_scale():
    algo = jaxbss.ilrma(n_basis=2)
    state = solved(algo)
    basis, activation = algo.factors(state, ref_mic=1)
    # The demixing step leaves each bin's mean of power over variance at exactly 1.
    misfit = abs(algo.images(state, X)[:, 1]) ** 2 / (basis @ activation)
    assert_close(misfit.mean(-1), np.ones((2, 9)), 1e-9)


@pytest.mark.parametrize("recipe", [jaxbss.mnmf, jaxbss.fastmnmf])
def test_factors_of_covariance_models_add_up_to_the_mixture_power(recipe):
    algo = recipe(n_basis=2, start="plain")
    basis, activation = algo.factors(solved(algo), ref_mic=1)
    assert np.mean(abs(X[1]) ** 2 / (basis @ activation).sum(0)) == pytest.approx(1, abs=0.1)


def test_a_warm_start_keeps_the_shared_state_and_bounds_the_activation():
    first, second = jaxbss.ilrma(n_basis=2), jaxbss.m_ilrma(n_basis=2)
    before = solved(first)
    after = second.init_from(first, before, X, KEY)
    assert_close(second.images(after, X), first.images(before, X), 1e-12)
    assert_close(np.matmul(*second.factors(after)), np.matmul(*first.factors(before)), 1e-9)
    assert after.source.activation.max() <= 1 < before.source.activation.max()
    assert (after.source.unit_weight[:, :2] > 0).all() and not after.source.unit_weight[:, 2].any()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (jaxbss.ilrma(n_basis=2), jaxbss.mnmf(n_basis=2)),
        (jaxbss.ilrma(n_basis=2), jaxbss.fastmnmf(n_basis=2)),
        (jaxbss.mnmf(n_basis=2), jaxbss.auxiva()),
        (jaxbss.mnmf(n_basis=2, start="plain"), jaxbss.m_mnmf(n_basis=2)),
    ],
    ids=lambda algo: algo.name,
)
def test_a_warm_start_across_spatial_models_stays_near_the_sources(first, second):
    state = solved(first)
    before = first.images(state, X)
    after = second.images(second.init_from(first, state, X, KEY), X)
    assert np.linalg.norm(after - before) < 0.6 * np.linalg.norm(X[None] / 2 - before)


def test_taps_start_from_zero_after_a_method_without_and_have_no_plain_filters():
    first, second = jaxbss.auxiva(), jaxbss.auxiva(n_taps=1)
    before = solved(first)
    after = second.init_from(first, before, X, KEY)
    assert_close(second.images(after, X), first.images(before, X), 1e-12)
    with pytest.raises(ValueError, match="use images"):
        second.filters(after, X)


def test_run_with_losses_reports_the_objective_after_each_step():
    algo = jaxbss.auxiva()
    state, losses = jaxbss.run_with_losses(algo, algo.init(X, KEY), X, 5)
    assert losses.shape == (5,)
    assert losses[-1] == pytest.approx(algo.loss(state, X))


def test_a_seed_means_the_same_in_both_types_and_float32_stays_float32():
    algo = jaxbss.m_ilrma(gamma=np.float64(0.02), n_basis=2)
    single, double = algo.init(X.astype(np.complex64), KEY), algo.init(X, KEY)
    np.testing.assert_array_equal(single.source.basis, double.source.basis)
    leaves = jax.tree.leaves(algo.step(single, X.astype(np.complex64)))
    assert {leaf.dtype.name for leaf in leaves} == {"float32", "complex64"}
    assert (algo.init(X, jax.random.key(1)).source.basis != double.source.basis).any()


def test_a_run_uses_its_own_gamma_whatever_made_the_state():
    weak, strong = (jaxbss.m_ilrma(gamma=gamma, n_basis=2) for gamma in (0.0, 0.5))
    borrowed = strong.images(jaxbss.run(strong, weak.init(X, KEY), X, 30), X)
    assert_close(borrowed, strong.images(solved(strong), X), 1e-12)
    assert abs(borrowed - weak.images(solved(weak), X)).max() > 1e-3 * abs(X).max()


@pytest.mark.parametrize(
    ("maker", "user"),
    [
        (jaxbss.ilrma(n_basis=2), jaxbss.m_ilrma(n_basis=2)),
        (jaxbss.ilrma(n_basis=2), jaxbss.ilrma(n_basis=3)),
        (jaxbss.mnmf(n_basis=2, start="plain"), jaxbss.mnmf(n_sources=3)),
        (jaxbss.ilrma(n_basis=2), jaxbss.ggd_ilrma(n_basis=2)),
        (jaxbss.ilrma(n_basis=2), jaxbss.t_ilrma(n_basis=2)),
        (jaxbss.ilrma(n_basis=2), jaxbss.auxiva()),
        (jaxbss.ilrma(n_basis=2), jaxbss.ilrma(n_basis=2, partitioned=True)),
        (jaxbss.ilrma(n_basis=2), jaxbss.ilrma(n_basis=2, n_taps=1)),
        (jaxbss.ilrma(n_basis=2, partitioned=True), jaxbss.ilrma(n_basis=2)),
        (jaxbss.auxiva(n_taps=1), jaxbss.auxiva(n_taps=1, delay=3)),
    ],
)
def test_a_state_that_would_override_an_option_is_refused(maker, user):
    state = jax.eval_shape(maker.init, X, KEY)
    for call in (user.step, partial(jaxbss.run, user)):
        with pytest.raises(ValueError, match="init_from"):
            jax.eval_shape(call, state, X)


def test_algorithms_are_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        jaxbss.ilrma().n_sources = 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbss.ilrma().init(abs(X), KEY), "complex spectrogram.*magnitudes"),
        (lambda: jaxbss.ilrma().init(X.T, KEY), r"expected \(channels, bins, frames\)"),
        (lambda: jaxbss.ilrma().init(X[None], KEY), "vmap"),
        (lambda: jaxbss.ilrma().init(X[0], KEY), "two microphones"),
        (lambda: jaxbss.ilrma().init(X * np.nan, KEY), "NaN"),
        (lambda: jaxbss.ilrma().init(X, 0), r"jax.random.key\(seed\)"),
        (lambda: jaxbss.auxiva().step(X, solved(jaxbss.auxiva())), "goes before X"),
        (lambda: jaxbss.run(jaxbss.auxiva(), X, solved(jaxbss.auxiva())), "goes before X"),
        (lambda: jaxbss.auxiva().images((solved(jaxbss.auxiva()), 0), X), "expected a State"),
        (lambda: jaxbss.ilrma().factors([]), "expected a State"),
        (lambda: jaxbss.ilrma(n_sources=3).init(X, KEY), "use auto, mnmf"),
        (lambda: jaxbss.auxiva().step(solved(jaxbss.auxiva()), X[:, :5]), "the state is for"),
        (
            lambda: jaxbss.ilrma(n_basis=2).step(solved(jaxbss.ilrma(n_basis=2)), X[..., :30]),
            "40 frames",
        ),
        (lambda: jaxbss.mnmf().step(solved(jaxbss.auxiva()), X), "init_from"),
        (lambda: jaxbss.auxiva().images(solved(jaxbss.auxiva()), X, [2]), "at most 1"),
        (lambda: jaxbss.auxiva().filters(solved(jaxbss.auxiva()), X, 2), "at most 1"),
        (lambda: jaxbss.auxiva().factors(solved(jaxbss.auxiva())), "no NMF factors"),
        (lambda: jaxbss.mnmf().filters(solved(jaxbss.auxiva()), X), "gives no demixing filters"),
        (lambda: jaxbss.ilrma(update="newton"), "one of ip, ip2, iss"),
        (lambda: jaxbss.ilrma(partitioned="yes"), "true or false"),
        (lambda: jaxbss.auxiva(n_taps=1, delay=0), "delay must be at least 1"),
        (lambda: jaxbss.ilrma(n_basis=0), "at least 1"),
        (lambda: jaxbss.ilrma(n_basis=10**6), "at most 512"),
        (lambda: jaxbss.m_ilrma(gamma=-1), "zero or more"),
        (lambda: jaxbss.m_ilrma(anneal=2), "anneal must be zero or more and at most 1"),
        (lambda: jaxbss.m_ilrma(gamma=np.ones(3)), "sweep it with jax.vmap"),
        (lambda: jaxbss.m_ilrma(eta=np.nan), "above zero"),
        (lambda: jaxbss.t_ilrma(domain=11), "at most 10"),
        (lambda: jaxbss.ggd_ilrma(beta=3), "unless it is 4"),
        (lambda: jaxbss.ggd_ilrma(beta=4, update="iss"), "one of ip"),
        (lambda: jaxbss.demixing(np.abs), "SourceModel"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
