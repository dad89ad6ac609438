"""A data set has ever new lengths. They share programs, and no more than so many stay alive."""

import gc
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbss
from jaxbss import metrics
from jaxbss.kernels import lengths, programs
from tests.mixtures import assert_close, noise_bursts, spectrogram

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, PAIR = jax.random.key(0), [[0, 0], [0.1, 0]]


@pytest.fixture
def compilations():
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def other_lengths_came_first(monkeypatch):
    monkeypatch.setattr(lengths, "_first_lengths", dict.fromkeys([(2,), (2, 9), (2, 25)], 1))


@pytest.fixture
def doubled(monkeypatch):
    monkeypatch.setattr(programs, "_recent", programs._Recent())
    return programs.compiled()(lambda x: 2 * jnp.sin(x))


def count_alive():
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["plain", "vmap"])
def test_unused_programs_are_freed_and_the_callers_own_stay(
    transform, doubled, monkeypatch, compilations
):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 4)
    callers, often = jax.jit(lambda x: x + 1), np.ones(3)
    callers(often), doubled(often)
    before = count_alive()
    compilations.clear()
    for size in range(12):
        transform(doubled)(np.ones((1, 10 + size)))
        callers(often), doubled(often)
    assert len(compilations) == 12 and count_alive() <= before + 3


@pytest.mark.skipif(not programs.count_maps(), reason="only Linux limits the memory maps")
def test_programs_are_freed_when_the_memory_maps_grow(doubled, monkeypatch):
    doubled(np.ones(1))
    before = count_alive()
    monkeypatch.setattr(programs, "MOST_MAPS", 0)
    monkeypatch.setattr(programs, "LEAST_GROWTH", 10)
    for size in range(2, 30):
        doubled(np.ones(size))
    assert count_alive() < before + 14


def scores(x):
    truth = np.float32(noise_bursts(n_samples=4096))[:, : x.shape[1]]
    gains = metrics.bss_eval_improvement(truth, x, truth.sum(0))
    return metrics.bss_eval(truth, x), gains, metrics.si_sdr_improvement(truth, x, truth[0])


@pytest.mark.parametrize("put", [np.asarray, jax.device_put])
def test_scores_compile_nothing_and_transforms_once(put, compilations):
    x = np.float32(noise_bursts(seed=1, n_samples=4096) + noise_bursts(n_samples=4096))
    for length in range(3600, 4000, 45):
        assert all(isinstance(y, jax.Array) for y in jax.tree.leaves(scores(put(x[:, :length]))))
        y = jaxbss.istft(jaxbss.stft(put(x[:, :length]), 48), 48, length=length)
        assert isinstance(y, jax.Array)
        assert_close(y, x[:, :length], 1e-5)
    assert len(compilations) <= 3


def guided(X, masks):
    activity = [np.arange(X.shape[-1]) < 30, np.arange(X.shape[-1]) > 10]
    algo = jaxbss.cacgmm(activity=activity, weights="frame", start="plain")
    state = jaxbss.run(algo, algo.init(X, KEY), X, 2)
    return state, algo.masks(state, X)


def factored(X, masks):
    algo = jaxbss.ilrma(n_basis=2)
    state = algo.step(algo.init(X, KEY), X)
    basis, activation = algo.factors(state)
    results = algo.images(state, X), algo.loss(state, X)
    return activation, *results, metrics.uniqueness(basis, activation, masks)


@pytest.mark.parametrize(
    "call",
    [
        lambda X, masks: jaxbss.wpe(X, n_taps=1),
        lambda X, masks: jaxbss.beamform(X, masks, "mwf", n_ahead=1),
        lambda X, masks: jaxbss.locate(X, PAIR, 8000, masks=masks),
        guided,
        factored,
    ],
    ids=["wpe", "beamform", "locate", "guided", "factored"],
)
def test_similar_lengths_share_programs_and_give_what_they_would_alone(call, compilations):
    whole = np.complex64(spectrogram(n_frames=48))
    masks = np.random.default_rng(0).random(whole.shape, np.float32)
    given = whole[..., :41], masks[..., :41]
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-3), call(*given), jax.jit(call)(*given))
    compilations.clear()
    for n_frames in range(42, 49):
        call(*jax.device_put((whole[..., :n_frames], masks[..., :n_frames])))
    assert not compilations


def test_only_the_first_length_is_not_padded():
    found = [lengths.shared_length(np.ones((7, n))) for n in (261, 262, 261, 41)]
    assert found == [261, 288, 261, 48]


def test_a_run_does_not_depend_on_the_lengths_that_came_before(monkeypatch):
    X, algo = np.complex64(spectrogram(n_frames=131)), jaxbss.auxiva()
    later = jaxbss.run(algo, algo.init(X, KEY), X, 3)
    monkeypatch.setattr(lengths, "_first_lengths", {})
    jax.tree.map(np.testing.assert_array_equal, jaxbss.run(algo, algo.init(X, KEY), X, 3), later)


def test_separate_under_vmap_alone_is_one_program_and_a_mapped_loop_leaves_none(compilations):
    def separate(x):
        return jaxbss.separate(x, 8000, method="auxiva", n_fft=32, n_iter=1)

    batch = np.float32([noise_bursts()])
    jax.vmap(separate)(batch[..., :600])
    assert len(compilations) == 1
    gc.collect()
    before = count_alive()
    for length in (610, 620):
        jaxbss.map_mixtures(jnp.sin, batch[..., :length])
    gc.collect()
    assert count_alive() == before


def test_a_state_of_other_frames_is_refused_although_both_round_alike():
    X, algo = np.complex64(spectrogram(n_frames=48)), jaxbss.ilrma(n_basis=2)
    with pytest.raises(ValueError, match="for 48 frames, not 45"):
        algo.step(algo.init(X, KEY), X[..., :45])


def test_an_accelerators_arrays_are_resized_where_they_lie(monkeypatch, compilations):
    monkeypatch.setattr(lengths, "is_on_cpu", lambda *_: False)
    x = jax.device_put(np.int32([[1, 2, 3]]))
    assert lengths.resized(x, 5, fill=7).tolist() == [[1, 2, 3, 7, 7]]
    assert lengths.resized(x, 2).tolist() == [[1, 2]]
    assert compilations == ["jit(_resized)"] * 2


def on_a_mesh():
    def job(x):
        X = jaxbss.stft(x, 16)
        return metrics.si_sdr(x, jaxbss.istft(jaxbss.wpe(X, 1), 16, length=x.shape[1]))

    batch = np.float32([noise_bursts(seed=seed)[:, :333] for seed in range(2)])
    expected = np.array(list(map(job, batch)))
    with jax.set_mesh(jax.make_mesh((2,), ("batch",))):
        assert_close(job(batch[0]), expected[0], 1e-3)
        assert_close(jax.vmap(job)(jax.device_put(batch, jax.P("batch"))), expected, 1e-3)


def test_a_mesh_changes_no_result(request):
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", "from tests.kernels.test_programs import *; on_a_mesh()"]
    environment = os.environ | settings | {"JAX_PLATFORMS": "cpu"}
    subprocess.run(command, env=environment, cwd=request.config.rootpath, check=True)
