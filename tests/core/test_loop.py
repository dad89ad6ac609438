"""`run` with `tol`, `run_with_records`, and a user's own loop over `step`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbss
from tests.mixtures import assert_close, spectrogram

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
KEY, X, ALGO = jax.random.key(0), spectrogram(), jaxbss.auxiva(start="plain")


def assert_same(actual, expected):
    jax.tree.map(partial(assert_close, tolerance=1e-9), actual, expected)


def test_under_vmap_each_mixture_stops_at_its_own_time():
    batch = np.stack([spectrogram(seed=seed) for seed in range(3)])
    states = jax.vmap(lambda X: jaxbss.run(ALGO, ALGO.init(X, KEY), X, 60, tol=1e-4))(batch)
    counts = []
    for k, X in enumerate(batch):
        first = ALGO.init(X, KEY)
        losses = np.append(ALGO.loss(first, X), jaxbss.run_with_losses(ALGO, first, X, 60)[1])
        counts.append(1 + (abs(np.diff(losses)) < 1e-4 * X[0].size).argmax())
        expected = jax.jit(partial(jaxbss.run, ALGO))(first, X, counts[-1])  # a traced count
        assert_same(jax.tree.map(lambda leaf: leaf[k], states), expected)  # noqa: B023
    assert len(set(counts)) > 1 and min(counts) > 2


def test_no_step_is_taken_once_the_whole_batch_has_stopped_and_the_gradient_follows():
    steps = []

    def counting(D, U):
        jax.debug.callback(lambda: steps.append(1))
        return jaxbss.spatial.ip(D, U)

    def energy(algo, X, n_iter, tol):
        state = jaxbss.run(algo, algo.init(X, KEY), X, n_iter, tol=tol)
        return (abs(algo.images(state, X)[0]) ** 2).sum()

    algo = jaxbss.combine(jaxbss.spatial.Demixing(counting), ALGO.source)
    jax.vmap(lambda X: energy(algo, X, 50, 1e9))(np.stack([X, 2 * X])).block_until_ready()
    assert len(steps) == 1
    slope = jax.grad(energy, 1)
    assert_close(slope(ALGO, X, 50, 1e9), slope(ALGO, X, 1, None), 1e-9)


def test_a_schedule_and_its_records_are_those_of_a_loop():
    def schedule(i):
        return jaxbss.m_ilrma(gamma=0.1 / (1 + i), n_basis=2)

    def record(algo, state):
        return {"gamma": algo.source.prior.gamma, "loss": algo.loss(state, X)}

    state = first = schedule(0).init(X, KEY)
    last, records = jaxbss.run_with_records(schedule, first, X, 4, record)
    for i in range(4):
        state = schedule(i).step(state, X)
        for name, value in record(schedule(i), state).items():
            assert float(records[name][i]) == pytest.approx(float(value))
    jax.tree.map(partial(assert_close, tolerance=1e-6), last, state)  # the traced gamma is float32


def test_a_record_sees_an_array_that_changed_since_the_last_call():
    state, offset = ALGO.init(X, KEY), np.zeros(())

    def record(algo, state):
        return jnp.asarray(offset)

    for offset in np.arange(2.0):
        assert jaxbss.run_with_records(ALGO, state, X, 1, record)[1] == offset


def own_scan(algo, state, X, n_iter):
    return jax.lax.scan(lambda state, _: (algo.step(state, X), None), state, length=n_iter)[0]


def recorded(algo, state, X, n_iter):
    return jaxbss.run_with_records(lambda _: algo, state, X, n_iter, lambda a, s: a.loss(s, X))


@pytest.mark.parametrize("loop", [jaxbss.run, partial(jaxbss.run, tol=1e-6), own_scan, recorded])
def test_the_backward_pass_keeps_states_and_not_spectrograms(loop):
    X, algo = spectrogram(n_bins=129, n_frames=200).astype(np.complex64), jaxbss.ilrma(n_basis=2)
    state = jax.eval_shape(algo.init, X, KEY)

    def n_bytes(tree):
        return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree))

    def kept(n_iter):
        def pullback(state, X):
            return jax.vjp(lambda X: loop(algo, state, X, n_iter), X)[1]

        return n_bytes(jax.eval_shape(pullback, state, X))

    assert 0 < kept(101) - kept(1) <= 100 * n_bytes(state) < 10 * X.nbytes


def test_a_prepared_mixture_takes_the_place_of_the_spectrogram():
    state = ALGO.init(X, KEY)
    mixture = ALGO.prepare(state, X)
    assert_same(
        jaxbss.run(ALGO, ALGO.step(state, mixture), mixture, 2), jaxbss.run(ALGO, state, X, 3)
    )
