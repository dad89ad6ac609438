import jax
import numpy as np
import pytest

from jaxbss.metrics import orthogonality, sparseness, uniqueness

RNG = np.random.default_rng(0)
W, H, T = (RNG.random((2, *shape), np.float32) for shape in ((9, 3), (3, 20), (9, 20)))


@jax.jit
def diagnostics(basis, activation, power):
    return sparseness(basis), orthogonality(basis), uniqueness(basis, activation, power)


def by_the_definitions(basis, activation, power):
    lengths = np.linalg.norm(basis, axis=0)
    basis, activation = basis / lengths, activation * lengths[:, None]
    return (
        np.mean((3 - basis.sum(axis=0)) / (3 - 1)),
        np.linalg.norm(basis.T @ basis - np.eye(3)),
        np.linalg.norm(basis - power @ np.linalg.pinv(activation)) ** 2,
    )


@pytest.mark.parametrize("split", [[1, 1, 1], [1e-20, 1, 1e20]])
def test_values_follow_the_definitions_however_scale_is_split(split):
    split = np.float32(split)
    expected = np.transpose(list(map(by_the_definitions, W, H, T)))
    for call in (diagnostics, diagnostics.__wrapped__):
        np.testing.assert_allclose(call(W * split, H / split[:, None], T), expected, rtol=1e-4)


def test_gradients_are_finite_at_an_orthogonal_basis_and_at_a_zero_column():
    bases = np.float32([np.eye(9, 3), np.eye(9, 3) * [1, 1, 0]])
    gradients = jax.jit(jax.vmap(jax.grad(lambda *a: sum(diagnostics(*a)), (0, 1, 2))))(bases, H, T)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_gradients_follow_the_level(scale):
    slopes = jax.jit(jax.grad(lambda *a: sum(diagnostics(*a)).sum(), (0, 1, 2)))
    for ours, expected, factor in zip(
        slopes(scale * W, H, scale * T), slopes(W, H, T), (scale, 1, scale), strict=True
    ):
        np.testing.assert_allclose(ours * factor, expected, atol=1e-4)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="bases, frames"):
        uniqueness(W, H.mT, T)
    with pytest.raises(ValueError, match="matrix"):
        sparseness(np.ones(4))
