"""Gradients through `separate`, and the programs that accelerators would get."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbss
from jaxbss.catalogue import CATALOGUE
from jaxbss.core.recipes import build
from jaxbss.separation.plan import METHODS
from tests.mixtures import assert_close, noise_bursts, spectrogram

pytestmark = pytest.mark.usefixtures("unoptimised")

# A rate at which auto's refit has a frame of 32 samples too.
RATE, OPTIONS = 250, {"n_fft": 32, "n_iter": 3}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blend(jaxbss.SourceModel):
    local: float

    def variances(self, state, observed):
        pairs = zip(observed.power, observed.frame_power, strict=True)
        return [self.local * power + frame[None] + 1e-6 for power, frame in pairs]


CASES = {
    **{name: build(name) for name in CATALOGUE},
    "mnmf": jaxbss.mnmf(start="plain"),
    "m-mnmf": jaxbss.m_mnmf(n_sources=3),
    "fastmnmf": jaxbss.fastmnmf(start="plain"),
    "m-fastmnmf": jaxbss.m_fastmnmf(start="plain", update="iss"),
    "ggd-ilrma": jaxbss.ggd_ilrma(beta=1.5, nmf_start="snpa"),
    "ilrma": jaxbss.ilrma(update="ipa", partitioned=True, n_taps=1),
    "t-ilrma": jaxbss.t_ilrma(update="iss", n_taps=1),
    "own source model": jaxbss.demixing(Blend(0.2), n_sources=2),
    "auto": None,
}


def cost(x, algo):
    y = jaxbss.separate(x, RATE, method=algo or "auto", **OPTIONS)
    return (y[0] * jnp.sin(jnp.arange(x.shape[1], dtype=x.dtype))).sum() + (y[1] ** 2).sum()


@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences_and_survive_silence(name, x64):
    algo = jax.tree.map(np.float64, CASES[name])
    # SNPA is smooth only in pieces, and seed 0 lies within one step of a corner between two.
    x = noise_bursts(3 if name == "own source model" else 2, seed=1)
    value_and_grad = jax.jit(jax.value_and_grad(cost, argnums=(0, 1)))
    leaves, tree = jax.tree.flatten((x, algo))
    gradients = jax.tree.leaves(value_and_grad(x, algo)[1])
    for index, (leaf, gradient) in enumerate(zip(leaves, gradients, strict=True)):
        step = (1e-5 if index else 1e-7) * leaf * np.random.default_rng(0).uniform(1, 2, leaf.shape)
        moved = ([*leaves[:index], leaf + s, *leaves[index + 1 :]] for s in (step, -step))
        above, below = (value_and_grad(*tree.unflatten(point))[0] for point in moved)
        slope = float((gradient * step).sum())
        assert slope == pytest.approx(float(above - below) / 2, rel=2e-4, abs=1e-11)

    padded = x * (np.arange(x.shape[1]) < 400)
    for odd in (0 * x, padded, np.repeat(x[:1], len(x), 0)):
        assert all(np.isfinite(g).all() for g in jax.tree.leaves(value_and_grad(odd, algo)[1]))
    jax.clear_caches()


@pytest.mark.parametrize(
    "algo", [jaxbss.m_ilrma(), jaxbss.mnmf(start="plain")], ids=lambda a: a.name
)
def test_float32_gradients_are_finite_on_silence_and_padding(algo):
    x, gradient = noise_bursts().astype(np.float32), jax.jit(jax.grad(cost, argnums=(0, 1)))
    for odd in (x, 0 * x, x * (np.arange(x.shape[1]) < 400), np.repeat(x[:1], 2, 0)):
        assert all(np.isfinite(g).all() for g in jax.tree.leaves(gradient(odd, algo)))


def solved(algo):
    return lambda X: algo.images(algo.step(algo.init(X, jax.random.key(0)), X), X)[0]


@pytest.mark.parametrize(
    "call",
    [
        solved(jaxbss.cacgmm(start="plain")),
        solved(jaxbss.m_ilrma(n_basis=2)),
        lambda X: jaxbss.beamform(jaxbss.wpe(X, 1), np.linspace(0, 1, 40)[None, None]),
    ],
    ids=["cacgmm", "m-ilrma", "wpe and mvdr"],
)
def test_float32_gradients_follow_the_level(call):
    X, probe = (np.complex64(spectrogram(seed=seed)) for seed in range(2))
    slope = jax.jit(jax.grad(lambda X, gain: gain * (call(X) * probe[:1]).real.sum()))
    # As for a loss that does not depend on the level, one that follows it, and an energy.
    for level, gain in ((1e-20, 1e20), (1e20, 1e-20), (1e-20, 1.0), (1e15, 1e15)):
        assert_close(slope(level * X, gain) / gain, slope(X, 1.0), 1e-3)


@pytest.mark.parametrize(
    ("method", "n_channels", "n_sources", "rate"),
    [
        *((method, 2, 2, 16_000) for method in METHODS),
        ("auto", 5, 2, 48_000),
        ("auto", 2, 3, 16_000),
        ("mnmf", 3, 3, 16_000),
        (jaxbss.ggd_ilrma(beta=4, nmf_start="snpa"), 2, 2, 16_000),
        (jaxbss.fastmnmf(update="iss", start="plain"), 3, 2, 16_000),
        (jaxbss.ilrma(update="ipa", partitioned=True, n_taps=2), 4, 2, 16_000),
        (jaxbss.auxiva(update="iss", n_taps=2), 2, 2, 16_000),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_lowers_for_accelerators_in_32_bits_at_full_precision(method, n_channels, n_sources, rate):
    separate = jax.jit(lambda x: jaxbss.separate(x, rate, method=method, n_sources=n_sources))
    assert_lowers(separate, jax.ShapeDtypeStruct((n_channels, rate // 2), np.float32))


def test_the_toolbox_lowers_likewise():
    def everything(X, activity, positions):
        algo = jaxbss.cacgmm(activity=activity, weights="frame")
        masks = algo.masks(algo.step(algo.init(X, jax.random.key(0)), X), X)
        directions = [jaxbss.locate(X, positions, RATE, masks=given) for given in (masks, None)]
        return directions, [
            jaxbss.beamform(X, masks, kind) for kind in ("mvdr", "gev", "mwf", "wpd")
        ]

    given = np.complex64(spectrogram(3)), np.ones((2, 40), bool), np.eye(3, dtype=np.float32)
    assert_lowers(jax.jit(everything), *given)


def assert_lowers(function, *arguments):
    text = jax.export.export(function, platforms=["tpu", "cuda"])(*arguments).mlir_module()
    # StableHLO writes sizes and indices of attributes as i64; values are tensors with a type.
    values = re.sub(r"\b[a-z_]+ = (dense|array)<[^>]*>( : tensor<[^>]*>)?", "", text)
    # For CUDA, JAX 0.12 itself writes a cumulative sum as a loop, whose counter is not our data.
    scan = r"(?ms)^  func\.func private @chlo\.scan.*?^  \}"
    values = re.sub(scan, lambda body: body[0].replace("tensor<i64>", ""), values)
    assert not re.findall(r"tensor<[^>]*(?:f64|i64)[^>]*>", values)
    assert "callback" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
