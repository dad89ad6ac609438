"""What every method promises, in float64. A new recipe joins with one line in CASES."""

import jax
import numpy as np
import pytest

import jaxbss
from jaxbss.catalogue import CATALOGUE, settings_of
from tests.mixtures import assert_close, spectrogram

# Each case is an algorithm and a number of channels.
CASES = {
    "auxiva": (jaxbss.auxiva(), 2),
    "auxiva gauss ip2": (jaxbss.auxiva(model="gauss", update="ip2"), 3),
    "auxiva iss, fewer sources": (jaxbss.auxiva(update="iss", n_sources=2), 5),
    "ilrma": (jaxbss.ilrma(n_basis=2), 3),
    "ilrma ip2 separated": (jaxbss.ilrma(n_basis=2, update="ip2", start="separated"), 2),
    "m-ilrma": (jaxbss.m_ilrma(n_basis=3), 2),
    "m-ilrma iss snpa": (jaxbss.m_ilrma(n_basis=3, update="iss", nmf_start="snpa"), 2),
    "t-ilrma": (jaxbss.t_ilrma(nu=5.0, domain=10.0, n_basis=2), 2),
    "ggd-ilrma": (jaxbss.ggd_ilrma(beta=1.2, n_basis=2), 2),
    "ggd-ilrma beta 4": (jaxbss.ggd_ilrma(beta=4, domain=1.0, n_basis=2), 2),
    "auxiva ipa": (jaxbss.auxiva(update="ipa"), 3),
    "auxiva iss, taps, fewer": (jaxbss.auxiva(update="iss", n_taps=2, n_sources=2), 3),
    "m-ilrma ipa, pool, taps": (
        jaxbss.m_ilrma(n_basis=3, update="ipa", partitioned=True, n_taps=2, delay=1),
        2,
    ),
    "ggd-ilrma beta 4, pool, taps": (
        jaxbss.ggd_ilrma(beta=4, domain=1.0, n_basis=2, partitioned=True, n_taps=1),
        2,
    ),
    "mnmf": (jaxbss.mnmf(n_basis=2), 2),
    "mnmf plain, fewer sources": (jaxbss.mnmf(n_basis=2, n_sources=2, start="plain"), 3),
    "m-mnmf, more sources": (jaxbss.m_mnmf(n_basis=3, n_sources=3), 2),
    "fastmnmf": (jaxbss.fastmnmf(n_basis=2), 2),
    "fastmnmf ip2, fewer": (jaxbss.fastmnmf(n_sources=2, update="ip2", start="whitened"), 3),
    "m-fastmnmf iss, more sources": (jaxbss.m_fastmnmf(n_basis=3, n_sources=3, update="iss"), 2),
    "cacgmm, more sources": (jaxbss.cacgmm(n_sources=3), 2),
    "cacgmm by frame, one off": (
        jaxbss.cacgmm(activity=[[1], [0], [1]], weights="frame", start="plain"),
        3,
    ),
}
STEPS = 4
# With few frames a filter can null one in every bin, where the likelihood has no lower bound.
FRAMES = 125

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


@pytest.fixture(
    scope="module", params=[pytest.param(c, marks=pytest.mark.xdist_group(c)) for c in CASES]
)
def case(request):
    algo, n_channels = CASES[request.param]
    yield algo, spectrogram(n_channels, n_frames=FRAMES)
    jax.clear_caches()


def solve(algo, X, seed=0):
    return algo.images(jaxbss.run(algo, algo.init(X, jax.random.key(seed)), X, STEPS), X)


def test_the_objective_never_rises(case):
    algo, X = case
    state = algo.init(X, jax.random.key(0))
    losses = [algo.loss(state, X)]
    for _ in range(40):
        state = algo.step(state, X)
        losses.append(algo.loss(state, X))
    assert np.diff(losses).max() <= 1e-11 * abs(losses[0])
    assert losses[-1] < losses[0] - 1e-3


def test_run_equals_repeated_step(case):
    algo, X = case
    state = first = algo.init(X, jax.random.key(0))
    for _ in range(STEPS):
        state = algo.step(state, X)
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-9), jaxbss.run(algo, first, X, STEPS), state)


def test_the_seed_and_nothing_else_decides_a_random_start(case):
    first = solve(*case, seed=3)
    np.testing.assert_array_equal(first, solve(*case, seed=3))
    is_random = case[0].name == "cacgmm" or "nmf_start" in CATALOGUE[case[0].name].settings
    assert (abs(solve(*case, seed=4) - first).max() > 1e-6) == is_random


def test_every_recipe_and_every_choice_has_a_case():
    assert {algo.name for algo, _ in CASES.values()} == set(CATALOGUE)
    used = {
        pair
        for algo, _ in CASES.values()
        for pair in settings_of(algo).items()
        if not np.ndim(pair[1])
    }
    settings = {pair for method in CATALOGUE.values() for pair in method.settings.items()}
    assert {(key, choice) for key, setting in settings for choice in setting.choices} <= used


@pytest.mark.parametrize(
    "pair",
    [
        (jaxbss.auxiva(), jaxbss.auxiva(model="gauss")),
        (jaxbss.ilrma(), jaxbss.ilrma(partitioned=True)),
        (jaxbss.ggd_ilrma(), jaxbss.ggd_ilrma(beta=4)),
    ],
)
def test_models_with_the_same_fields_never_share_a_compiled_program(pair):
    assert jax.tree.structure(pair[0]) != jax.tree.structure(pair[1])


def test_a_saved_state_comes_back_with_its_recipe(case, tmp_path):
    algo, X = case
    state = algo.step(algo.init(X, jax.random.key(0)), X)
    jaxbss.save(tmp_path / "state", algo, state)
    loaded_algo, loaded = jaxbss.load(tmp_path / "state")
    assert jax.tree.structure(loaded_algo) == jax.tree.structure(algo)
    jax.tree.map(np.testing.assert_array_equal, (loaded_algo, loaded), (algo, state))


def test_the_images_add_up_to_the_mixture(case):
    algo, X = case
    images = solve(algo, X)
    assert images.shape == (algo.n_sources or len(X), *X.shape)
    # Taps take away what they predict, and nothing comes before the first frames.
    kept = slice(algo.spatial.delay if settings_of(algo).get("n_taps") else None)
    assert_close(images.sum(0)[..., kept], X[..., kept], 1e-10)


def test_the_masks_add_up_to_1_and_follow_the_images(case):
    algo, X = case
    state = jaxbss.run(algo, algo.init(X, jax.random.key(0)), X, STEPS)
    masks, power = algo.masks(state, X), (abs(algo.images(state, X)) ** 2).sum(1)
    assert masks.min() >= 0
    parts = power ** (0.5 if algo.name == "cacgmm" else 1)
    assert_close(masks, parts / parts.sum(0, keepdims=True), 1e-9)


@pytest.mark.parametrize("level", [1e-8, 32768])
def test_the_level_does_not_matter(case, level):
    algo, X = case
    assert_close(solve(algo, X * level) / level, solve(algo, X), 1e-7)


def test_vmap_equals_a_loop_despite_padding_and_broken_neighbours(case):
    algo, X = case
    other, spoiled = spectrogram(len(X), seed=1, n_frames=FRAMES), X.copy()
    spoiled[0, 1, 2] = np.nan
    batch = np.pad(np.stack([X, other, 0 * X, spoiled]), [(0, 0)] * 3 + [(0, 7)])
    images = jax.jit(jax.vmap(lambda X: solve(algo, X)))(batch)
    assert_close(images[0, ..., :-7], solve(algo, X), 1e-7)
    assert_close(images[1, ..., :-7], solve(algo, other), 1e-7)
    assert not images[2:].any()
    assert not images[..., -7:].any()
