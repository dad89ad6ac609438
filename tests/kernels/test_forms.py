"""Each kernel's CPU form equals its plain one, and only `kernels/` knows of backends."""

import importlib
import pkgutil
import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbss
from jaxbss import observation
from jaxbss.core import algorithm
from jaxbss.kernels import cubic, delays, hermitian, matrices, passes, small, steps
from jaxbss.spatial import demixing, full_rank, updates
from tests.mixtures import assert_close

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
BINS, FRAMES, BASES = 5, 75, 3  # the frames leave a remainder of a span


def inputs(size, n_sources):
    """Each kernel with its arguments."""
    rng, frames = np.random.default_rng(0), 1.0 * (np.arange(FRAMES) < 70)

    def normal(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j]

    def positive(*shape):
        return rng.uniform(0.1, 2, shape)

    X, D, roots = normal(size, BINS, FRAMES), normal(BINS, size, size), normal(5, BINS, size, 9)
    U, wide = (roots @ roots.conj().mT)[:size], normal(BINS, size, 3 * size)
    G, planes = (roots @ roots.conj().mT)[:n_sources], positive(n_sources, BINS, FRAMES)
    W, H = positive(n_sources, BINS, BASES), positive(n_sources, BASES, FRAMES)
    points, taps = passes.points(X, frames), passes.points_with_taps(X, frames, 2, 1)
    axes = steps.TapAxes.of(D / np.linalg.norm(D, axis=2, keepdims=True), X, 2, 1)
    return [
        (demixing.ip, D, U),
        (updates.iss, D, U),
        (updates.t_iss, wide, positive(size, BINS, FRAMES), taps, axes),
        (full_rank.solve, G, planes, X),
        (full_rank.slopes, G, planes, points),
        (full_rank.moments, G, planes, points, frames),
        *((kernel, D, points) for kernel in (passes.outputs, passes.power)),
        *((kernel, wide, taps) for kernel in (passes.outputs, passes.power)),
        (passes.frame_power, D, points, positive(BINS)),
        (passes.frame_power, wide, taps, positive(BINS)),
        *((passes.covariances, w, p) for w in (planes, planes[:, :1]) for p in (points, taps)),
        (passes.distances, G, points),
        (passes.scatter, planes.swapaxes(0, 1), points),
        (passes.sample_covariance, X, frames),
        (passes.mixed, positive(n_sources, size), planes),
        (passes.inner_products, planes, positive(size, BINS, FRAMES), positive(BINS), frames),
        (passes._low_rank, W, H, planes[:, :1]),
        (passes._over_bins, planes, W[..., 0]),
        (passes.times_activation, planes, planes**2, H),
        (passes.basis_times, W, planes, planes**2),
        (observation.gaussian_slopes, planes, planes**2),
        *((kernel, planes) for kernel in (demixing.reciprocal, algorithm._floored)),
        (matrices.matmul, U, G[:1]),
        (matrices.symmetric_inverse, W.mT @ W),
        (small._inverse, matrices.bins_last(D)),
    ]


@pytest.mark.parametrize(("size", "n_sources"), [(2, 3), (3, 2), (5, 5)])
def test_the_two_forms_agree(size, n_sources):
    kernels = []

    def both():
        cases = [
            (k, *jax.tree.map(jax.numpy.asarray, rest)) for k, *rest in inputs(size, n_sources)
        ]
        kernels.extend(kernel for kernel, *_ in cases)
        return [(kernel.cpu(*given), kernel.plain(*given)) for kernel, *given in cases]

    for k, (tuned, plain) in enumerate(jax.jit(both)()):
        for pair in zip(jax.tree.leaves(tuned), jax.tree.leaves(plain), strict=True):
            assert pair[0].shape == pair[1].shape, kernels[k]
            assert abs(pair[0] - pair[1]).max() <= 1e-10 * abs(pair[1]).max(), kernels[k]


def test_the_two_forms_of_eigh_agree_but_for_each_vectors_phase():
    a = np.random.default_rng(0).standard_normal((BINS, 5, 9, 2)) @ [1, 1j]
    packed = matrices.packed(a @ a.conj().mT)
    (values, vectors), (others, theirs) = (
        jax.jit(f)(packed) for f in (hermitian._eigh.cpu, hermitian._eigh.plain)
    )
    assert_close(values, others, 1e-12)
    assert_close(abs((vectors * theirs.conj()).sum(0)), np.ones((5, BINS)), 1e-12)


def test_every_kernel_is_compared():
    names = [module.name for module in pkgutil.walk_packages(jaxbss.__path__, "jaxbss.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    found = {
        one
        for m in modules
        for one in vars(m).values()
        if callable(one) and "cpu" in getattr(one, "__dict__", ())
    }
    listed = []
    jax.eval_shape(lambda: listed.extend(kernel for kernel, *_ in inputs(2, 2)))
    # WPE's two are compared in tests/signal.
    assert found == {
        *listed,
        hermitian._eigh,
        delays.prediction_error,
        delays.over_bins,
    }


@pytest.mark.parametrize("order", [1.2, 2, 5, 41])
def test_the_general_root_solves_its_equation_at_any_scale(order):
    rng = np.random.default_rng(0)
    a, b, c = 10 ** rng.uniform(-10, 10, (3, 2000))
    a, b = a * (np.arange(2000) > 100), b * np.where(np.arange(2000) > 1000, -1, 1)
    r = jax.jit(partial(cubic.general_root, order=order))(a, b, c)
    np.testing.assert_allclose(a * r + b.clip(0), c / r**order - b.clip(max=0), rtol=1e-9)


def test_only_the_kernels_know_a_backend():
    root = Path(jaxbss.__file__).parent
    for path in set(root.rglob("*.py")) - set(root.glob("kernels/*.py")):
        code = path.read_text(encoding="utf-8")
        assert not re.search(r"\bonce\(|optimization_barrier|platform_dependent", code), path
