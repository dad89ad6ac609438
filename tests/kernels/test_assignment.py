import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from jaxbss.kernels import assignment
from jaxbss.kernels.assignment import good_order

BATCH = (2, 100)


@pytest.fixture(params=[np.asarray, jax.numpy.asarray], ids=["numpy", "jax"])
def best_order(request):
    return lambda scores: assignment.best_order(request.param(scores))


def draw(n):
    return np.random.default_rng(n).normal(size=(*BATCH, n, n)).astype(np.float32)


@pytest.mark.parametrize("n", [1, 2, 4, 5, 12])
@pytest.mark.parametrize("with_ties", [False, True])
def test_total_equals_scipys(n, with_ties, best_order):
    scores = draw(n).round() if with_ties else draw(n)
    orders = best_order(scores)
    assert orders.dtype == np.int32
    for matrix, order in zip(scores.reshape(-1, n, n), np.reshape(orders, (-1, n)), strict=True):
        best = matrix[linear_sum_assignment(matrix, maximize=True)].sum()
        assert sorted(order) == list(range(n))
        assert matrix[range(n), order].sum() == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("n", [4, 5])
@pytest.mark.parametrize("value", [0, 0.1, np.nan, np.inf, -np.inf, 3e38])
def test_equal_scores_give_the_identity(n, value, best_order):
    assert (
        best_order(np.full((*BATCH, n, n), value, np.float32)) == np.arange(n)[None, None]
    ).all()


@pytest.mark.parametrize("n", [4, 5])
def test_an_infinite_score_leaves_the_others_their_say(n, best_order):
    scores = draw(n)
    scores[..., 0, 1] = 100
    assert (best_order(np.where(scores == 100, np.inf, scores)) == best_order(scores)).all()


def test_sums_that_overflow_still_give_a_permutation(best_order):
    orders = best_order(np.sign(draw(5)) * np.float32(3e38))
    assert (np.sort(orders) == np.arange(5)).all()


@pytest.mark.parametrize("n", [3, 8])
def test_a_good_order_is_a_permutation_and_the_best_where_that_is_clear(n):
    assert (np.sort(good_order(draw(n))) == np.arange(n)).all()
    hidden = draw(n)[..., 0].argsort()
    assert (good_order(draw(n) + 20 * np.eye(n, dtype=np.float32)[hidden]) == hidden).all()
    assert (good_order(np.zeros((n, n), np.float32)) == np.arange(n)).all()


def test_a_gradient_passes_around_it():
    scores = np.eye(5, dtype=np.float32)[::-1]
    gradient = jax.grad(lambda s: s[np.arange(5), assignment.best_order(s)].sum())(scores)
    np.testing.assert_array_equal(gradient, scores)


def test_scores_must_be_square(best_order):
    with pytest.raises(ValueError, match=r"\(2, 3\)"):
        best_order(np.zeros((2, 3)))
