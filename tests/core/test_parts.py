"""The public parts: every pair that makes sense, a user's own, and starts from given values."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbss
from jaxbss import combine, source, spatial
from tests.core import references
from tests.mixtures import assert_close, noise_bursts, on_microphones, spectrogram

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
KEY, X = jax.random.key(0), spectrogram(n_frames=64)
PRIOR, IDENTITY = source.MinimumVolume(gamma=0.05), np.tile(np.eye(2, dtype=complex), (9, 1, 1))


def solved(algo, X=X, n_iter=10, **given):
    return jaxbss.run(algo, algo.init(X, KEY, **given), X, n_iter)


def images(algo, X=X):
    return algo.images(solved(algo, X), X)


@jaxbss.pytree
class Smooth(source.Prior):
    """Convex and stiff, so that a whole multiplicative step would overshoot."""

    weight: float = 300.0

    def penalty(self, factors):
        return (
            self.weight * (jnp.diff(jnp.log(factors.activation)) ** 2).sum() + factors.basis.sum()
        )


@jaxbss.pytree
class OwnDemixing(jaxbss.SpatialModel):
    def init(self, mixture, key):
        return jnp.tile(jnp.eye(len(mixture.X), dtype=mixture.X.dtype), (mixture.X.shape[1], 1, 1))

    def outputs(self, D, mixture):
        return jnp.einsum("fnm,mft->nft", D, mixture.X)

    def step(self, D, mixture, variances):
        return spatial.ip(D, mixture.covariances(1 / variances))

    def images(self, D, mixture, variances):
        return jnp.einsum("fmn,nft->nmft", jnp.linalg.inv(D), self.outputs(D, mixture))

    def loss(self, D, mixture, variances):
        cost = (abs(self.outputs(D, mixture)) ** 2 / variances + jnp.log(variances)).sum(0)
        return mixture.support.sum(cost - 2 * jnp.linalg.slogdet(D)[1][:, None])

    def from_images(self, images, mixture, key):
        return jnp.linalg.inv(jnp.einsum("nmft,nft->fmn", images, images[:, 0].conj()))


@jaxbss.pytree
class Panning(jaxbss.SpatialModel):
    """Each source has a level in each channel, and no phase."""

    def init(self, mixture, key):
        return jnp.eye(mixture.n_sources, len(mixture.X)) + 0.1

    def _slopes(self, gain, mixture, variances):
        b = 1 / jnp.einsum("nm,nft->mft", gain, variances)
        return abs(mixture.X) ** 2 * b**2, b

    def slopes(self, gain, mixture, variances):
        return [jnp.einsum("nm,mft->nft", gain, s) for s in self._slopes(gain, mixture, variances)]

    def step(self, gain, mixture, variances):
        a, b = (
            jnp.einsum("nft,mft->nm", variances, s) for s in self._slopes(gain, mixture, variances)
        )
        return gain * jnp.sqrt(a / b)

    def loss(self, gain, mixture, variances):
        model = jnp.einsum("nm,nft->mft", gain, variances)
        return mixture.support.sum(abs(mixture.X) ** 2 / model + jnp.log(model))

    def images(self, gain, mixture, variances):
        parts = gain[..., None, None] * variances[:, None]
        return parts / parts.sum(0, keepdims=True) * mixture.X[None]


@jaxbss.pytree
class Envelope(jaxbss.SourceModel):
    """A variance for each frame, fitted through the slopes."""

    def init(self, observed, key):
        return jax.random.uniform(key, observed.frame_power.shape, minval=0.5)[:, None]

    def update(self, state, observed):
        a, b = observed.slopes(jnp.broadcast_to(state, observed.power.shape))
        return state * jnp.sqrt(a.sum(1, keepdims=True) / b.sum(1, keepdims=True))

    def variances(self, state, observed):
        return state


def plain_ip(D, U):
    for n in range(len(U)):
        d = jnp.linalg.inv(D @ U[n])[..., n]
        d /= jnp.sqrt(jnp.einsum("fi,fij,fj->f", d.conj(), U[n], d).real)[:, None]
        D = D.at[:, n].set(d.conj())
    return D


def test_the_recipes_are_the_parts():
    nmf = source.NMF(10, prior=source.MinimumVolume(gamma=0.01))
    for recipe, model in [
        (jaxbss.m_ilrma, spatial.Demixing()),
        (jaxbss.m_mnmf, spatial.FullRank()),
        (jaxbss.m_fastmnmf, spatial.JointlyDiagonal()),
    ]:
        algo = recipe(gamma=0.01, n_basis=10)
        assert combine(model, nmf, name=algo.name) == algo


PAIRS = {
    "t, prior": (spatial.Demixing(), source.NMF(3, source.StudentT(4, domain=1), PRIOR)),
    "ggd, prior": (spatial.Demixing("iss"), source.NMF(3, source.GeneralisedGaussian(), PRIOR)),
    "beta 4, prior": (spatial.Demixing(), source.NMF(3, source.GeneralisedGaussian(4, 1), PRIOR)),
    "t-mnmf, prior": (spatial.FullRank(), source.NMF(3, source.StudentT(4), PRIOR)),
    "ggd-fastmnmf, pool": (
        spatial.JointlyDiagonal(plain_ip),
        source.PartitionedNMF(4, source.GeneralisedGaussian(1.0, 2.0)),
    ),
    "own prior, t": (spatial.Demixing(), source.NMF(3, source.StudentT(4, domain=1), Smooth())),
    "own source, mnmf": (spatial.FullRank(), Envelope()),
    "own spatial": (Panning(), source.NMF(3, prior=PRIOR)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_pair_lowers_its_objective_and_its_images_add_up(name):
    algo = combine(*PAIRS[name], start="plain")
    state, losses = jaxbss.run_with_losses(algo, algo.init(X, KEY), X, 40)
    assert np.diff(losses).max() <= 1e-11 * abs(losses[0]) and losses[-1] < losses[0] - 10
    assert_close(algo.images(state, X).sum(0), X, 1e-9)


def test_the_multivariate_t_has_its_published_objective():
    algo = combine(spatial.FullRank(), source.NMF(3, source.StudentT(4)), start="plain")
    state = algo.init(X, KEY)
    model = np.matmul(*algo.factors(state)).sum(0)  # X̂ is this times I
    expected = (2 + 4 / 2) * np.log1p(2 / 4 * (abs(X) ** 2).sum(0) / model) + 2 * np.log(model)
    assert algo.loss(state, X) == pytest.approx(expected.sum(), rel=1e-9)


@pytest.mark.parametrize(
    ("parts", "twin"),
    [
        (
            (source.StudentT(1e12), source.MinimumVolume(0.05)),
            jaxbss.m_ilrma(gamma=0.05, n_basis=3),
        ),
        (
            (source.StudentT(5, 1), source.MinimumVolume(0)),
            jaxbss.t_ilrma(nu=5, domain=1, n_basis=3),
        ),
        ((source.Gaussian(), Smooth(0)), None),
    ],
)
def test_a_pair_meets_its_limits(parts, twin):
    if twin is None:  # a penalty that is linear has an exact step

        @jaxbss.pytree
        class Exact(Smooth):
            def update_basis(self, factors, slopes):
                return factors.basis * jnp.sqrt(slopes.a / (slopes.b + 1))

        twin = combine(spatial.Demixing(), source.NMF(3, prior=Exact(0)))
    assert_close(images(combine(spatial.Demixing(), source.NMF(3, *parts))), images(twin), 1e-7)


@pytest.mark.parametrize("own", [spatial.Demixing(plain_ip), OwnDemixing()], ids=["rule", "model"])
def test_a_users_ip_gives_m_ilrma_at_any_level(own):
    algo, ours = combine(own, source.NMF(3, prior=PRIOR)), jaxbss.m_ilrma(gamma=0.05, n_basis=3)
    states = [solved(one, 300 * X) for one in (algo, ours)]
    assert_close(algo.images(states[0], 300 * X, [1]), ours.images(states[1], 300 * X, [1]), 1e-8)
    assert algo.loss(states[0], 300 * X) == pytest.approx(ours.loss(states[1], 300 * X))


def test_a_prior_keeps_a_state_of_its_own_and_a_users_model_gives_factors():
    @jaxbss.pytree
    class Counting(Smooth):
        def init(self, factors, misfit):
            return jnp.zeros(len(factors.basis))

        def update(self, factors):
            return factors.state + 1

    algo = combine(OwnDemixing(), source.PartitionedNMF(3, prior=Counting()))
    state = solved(algo, n_iter=3)
    assert state.source.unit_weight.tolist() == [3]
    assert [factor.shape for factor in algo.factors(state)] == [(2, 9, 3), (2, 3, 64)]


def test_a_rule_sees_the_microphones_and_a_failed_bin_keeps_its_matrix():
    covariances = np.einsum("nt,ift,jft->nfij", 1 / (abs(X) ** 2).mean(1), X, X.conj()) / 64

    def rule(D, U):
        error = abs(D - IDENTITY).max() + abs(U - covariances).max()
        return ((2 + error) * D).at[0].set(np.nan).at[1].set(1)

    algo = combine(spatial.Demixing(rule), source.TimeVaryingGauss())
    state = algo.step(algo.init(X, KEY), X)
    expected = IDENTITY * np.array([1, 1, *[2] * 7])[:, None, None]
    assert_close(on_microphones(state.spatial.demixing, state.whitening), expected, 1e-9)


def test_a_constraint_that_float32_cannot_hold_in_the_low_bins_does_no_harm():
    dry, hertz = jaxbss.demo_recording().dry[:, :48_000], np.fft.rfftfreq(1024, 1 / 16_000)
    delays = np.outer([-0.6, 0.5], [0, 0.05 / 343])
    paths = np.complex64(np.exp(-2j * np.pi * hertz[None, :, None] * delays[:, None]))
    X = np.einsum("nfm,nft->mft", paths, jaxbss.stft(np.float32(dry), 1024))
    nulls = 0.1 * np.einsum("nfi,nfj->nfij", paths, paths.conj())[::-1]
    algo = combine(spatial.Demixing(lambda D, U: spatial.ip(D, U + nulls)), source.Laplace())
    found = algo.images(solved(algo, X, 30), X)
    assert (abs(found) ** 2).sum() < 2 * (abs(X) ** 2).sum()


def test_a_rule_keeps_its_order_with_fewer_sources_than_channels():
    rng = np.random.default_rng(0)
    talkers = noise_bursts(2, n_samples=3200) * np.array([[1], [5]])
    talkers = np.linalg.inv(np.linalg.cholesky(np.cov(talkers))) @ talkers * np.array([[1], [5]])
    x = np.vstack([talkers, 0.1 * talkers[1] + 1e-3 * rng.standard_normal(3200)])
    algo = combine(spatial.Demixing(lambda D, U: D), source.Laplace(), n_sources=2)
    y = jaxbss.separate(x, 250, method=algo, n_fft=16, n_iter=1, ref_mic=None, order="model")
    assert np.corrcoef(y[0, 0], talkers[0])[0, 1] > 0.99


def test_gradients_reach_a_rule_and_a_prior_and_survive_silence():
    def cost(weight, pull, X):
        rule = jax.tree_util.Partial(
            lambda w, D, U: spatial.ip(D, U + w * np.eye(2)[None, None]), pull
        )
        algo = combine(spatial.Demixing(rule), source.NMF(2, prior=Smooth(weight)))
        return (abs(algo.images(solved(algo, X, 2), X)[0]) ** 2).sum()

    both = jax.jit(jax.value_and_grad(cost, (0, 1)))
    for k, slope in enumerate(both(0.1, 0.1, X)[1]):
        above, below = (both(*(0.1 + step * np.eye(2)[k]), X)[0] for step in (1e-6, -1e-6))
        assert float(slope) == pytest.approx(float(above - below) / 2e-6, rel=1e-4)
    assert np.isfinite(both(0.1, 0.1, X * (np.arange(64) < 40))[1]).all()


@pytest.mark.parametrize("n_channels", [2, 5])
@pytest.mark.parametrize(
    "model", [spatial.Demixing(), spatial.JointlyDiagonal(), spatial.FullRank()]
)
def test_what_is_observed_is_one_array_for_any_number_of_sources(model, n_channels):
    X, seen = spectrogram(n_channels), []

    @jaxbss.pytree
    class Spy(jaxbss.SourceModel):
        def variances(self, state, observed):
            seen.append((observed.power, observed.outputs))
            return list(observed.power)

    algo = combine(model, Spy(), start="plain")
    jax.eval_shape(lambda: algo.step(algo.init(X, KEY), X))
    assert {(a.shape, a.dtype.kind) for pair in seen for a in pair} == {(X.shape, k) for k in "fc"}


@pytest.mark.parametrize("model", [spatial.Demixing(), spatial.JointlyDiagonal()])
def test_the_outputs_are_those_of_the_given_matrices(model):
    @jaxbss.pytree
    class Keep(Envelope):
        def init(self, observed, key):
            return observed.outputs

    D = spectrogram(seed=1)[..., :2].swapaxes(0, 1)
    state = combine(model, Keep()).init(7 * X, KEY, demixing=D)
    assert_close(state.source, references.outputs(D, X), 1e-9)


def test_a_start_from_given_factors_steps_as_the_equations_do():
    rng, algo = np.random.default_rng(0), jaxbss.m_ilrma(gamma=0.03)
    D, W, H = IDENTITY, rng.uniform(0.1, 1, (2, 9, 3)), rng.uniform(0.1, 1, (2, 3, 64))
    state = solved(algo, 5 * X, 10, demixing=D, basis=25 * W, activation=H)
    weight = references.prior_weight(W, H, abs(X) ** 2, 0.03, 0.5)
    for _ in range(10):
        D, W, H = references.m_ilrma_step(X, D, W, H, weight, 0.5)
    assert_close(algo.demixing(state), D, 1e-8)


@pytest.mark.parametrize(
    "second", [jaxbss.ilrma(), jaxbss.m_ilrma(gamma=0.02)], ids=lambda a: a.name
)
def test_filters_and_factors_start_another_run_where_the_first_ended(second):
    first, loud = jaxbss.ilrma(n_basis=2), 300 * X[..., :61]
    state = solved(first, loud)
    D, (W, H) = first.filters(state, loud).transpose(2, 0, 1), first.factors(state)
    again = second.init(loud, KEY, demixing=D, basis=W, activation=H)
    assert_close(second.images(again, loud), first.images(state, loud), 1e-9)
    assert_close(np.matmul(*second.factors(again)), W @ H, 1e-9)
    assert (again.source.activation.max() <= 1) == (second.name == "m-ilrma")


def test_other_models_start_from_the_sources_of_given_matrices_or_masks():
    first = jaxbss.auxiva()
    state = solved(first, n_iter=30)
    before, D = first.images(state, X), first.filters(state, X).transpose(2, 0, 1)
    own = combine(OwnDemixing(), source.NMF(2))
    for algo, started in [
        (jaxbss.mnmf(n_basis=2), jaxbss.mnmf(n_basis=2).init(X, KEY, demixing=D)),
        (jaxbss.cacgmm(), jaxbss.cacgmm().init(X, KEY, masks=first.masks(state, X))),
        (own, own.init_from(first, state, X, KEY)),
        (first, first.init_from(own, own.init(X, KEY, demixing=D), X, KEY)),
    ]:
        error = np.linalg.norm(algo.images(started, X) - before)
        assert error < 0.75 * np.linalg.norm(X[None] / 2 - before)


def test_missing_rows_are_filled_and_a_singular_bin_starts_at_the_identity():
    X, algo = spectrogram(3), jaxbss.auxiva(n_sources=2)
    D = spectrogram(3, seed=1)[:2, :, :3].swapaxes(0, 1).copy()
    D[0, 1] = D[0, 0]
    state = algo.init(X, KEY, demixing=D)
    found = on_microphones(state.spatial.demixing, state.whitening)
    assert_close(found[1:, :2], D[1:], 1e-9)
    assert_close(found[0], np.eye(3), 1e-9)
    assert abs(np.linalg.det(found)).min() > 1e-3


def test_a_combined_method_is_saved_as_arrays_and_loaded_into_its_like(tmp_path):
    def made(weight):
        return combine(spatial.Demixing(plain_ip), source.NMF(2, prior=Smooth(weight)))

    state, path = made(0.25).init(X, KEY), tmp_path / "state"
    jaxbss.save(path, made(0.25), state)
    algo, loaded = jaxbss.load(path, made(1.0))
    assert algo == made(0.25)
    jax.tree.map(np.testing.assert_array_equal, loaded, state)
    with pytest.raises(ValueError, match=r"model of your own.*load\(path, algo\)"):
        jaxbss.load(path)
    for change in ({"start": "whitened"}, {"spatial": spatial.Demixing("iss")}):
        with pytest.raises(ValueError, match="not of the recipe given"):
            jaxbss.load(path, dataclasses.replace(made(1.0), **change))

    # A published recipe with a part replaced must not come back as the published one.
    replaced = dataclasses.replace(jaxbss.ilrma(), source=made(1.0).source)
    jaxbss.save(path, replaced, state)
    with pytest.raises(ValueError, match="model of your own"):
        jaxbss.load(path)


def test_your_own_models_refuse_the_states_that_ours_would():
    algo = combine(OwnDemixing(), Envelope())
    state = algo.init(X, KEY)
    foreign = [state._replace(source=None), state._replace(source=(state.source,) * 2)]
    for wrong, spectrum in [(state, X[..., :30]), *((other, X) for other in foreign)]:
        for call in (algo.step, algo.images, lambda *given: jaxbss.run(algo, *given)):
            with pytest.raises(ValueError, match=r"Envelope would not make.*init_from"):
                call(wrong, spectrum)
    with pytest.raises(ValueError, match=r"spatial part.*init_from"):
        algo.step(state._replace(spatial=state.spatial[:3]), X)


class Undecorated(source.Prior):
    pass


def started(algo, **given):
    return jax.eval_shape(lambda: algo.step(algo.init(X, KEY, **given), X))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: combine(spatial.FullRank(), source.Laplace()), "separated outputs"),
        (lambda: combine(Panning(), source.NMF(2, source.StudentT(5, 1))), "domain must be 2"),
        (
            lambda: combine(spatial.FullRank(), source.NMF(2, source.GeneralisedGaussian(4, 2))),
            "no variance majorises",
        ),
        (lambda: combine(spatial.CACGMM(), source.NMF()), "no source model"),
        (lambda: combine(spatial.Demixing()), "jaxbss.SourceModel"),
        (lambda: combine(source.NMF(), spatial.Demixing()), "jaxbss.SpatialModel"),
        (lambda: combine(spatial.Demixing(), source.NMF(prior=Undecorated())), "@jaxbss.pytree"),
        (lambda: combine(spatial.Demixing(), source.NMF(), start="warm"), "one of plain"),
        (lambda: source.NMF(10, source.MinimumVolume()), "a likelihood such as"),
        (lambda: source.MinimumVolume(gamma=-1), "zero or more"),
        (lambda: spatial.Demixing("newton"), "one of ip"),
        (lambda: started(combine(spatial.Demixing(lambda D, U: D.T), Envelope())), "as it got it"),
        (lambda: started(jaxbss.ilrma(), demixing=IDENTITY.T), r"transpose\(2, 0, 1\)"),
        (lambda: started(jaxbss.ilrma(), demixing=IDENTITY * np.nan), "finite"),
        (lambda: started(jaxbss.ilrma(), basis=-np.ones((2, 9, 3))), "nonnegative"),
        (lambda: started(jaxbss.ilrma(n_basis=2), basis=np.ones((2, 9, 3))), r"\(2, 9, 2\)"),
        (lambda: started(jaxbss.ilrma(), activation=np.ones((2, 3, 60))), r"\(2, 3, 64\)"),
        (lambda: started(jaxbss.auxiva(), basis=np.ones((2, 9, 3))), "no NMF factors"),
        (lambda: started(jaxbss.ilrma(partitioned=True), basis=np.ones((2, 9, 3))), "a pool"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_missing_method_is_named():
    with pytest.raises(NotImplementedError, match="Panning must define from_images"):
        started(combine(Panning(), Envelope(), start="separated"))


@jaxbss.pytree
class Penalty(source.Prior):
    of: object

    def penalty(self, factors):
        return self.of(factors.activation)


@jaxbss.pytree
class Negative(jaxbss.SourceModel):
    def variances(self, state, observed):
        return observed.power - 1


@pytest.mark.parametrize(
    "parts",
    [
        (spatial.Demixing(lambda D, U: D * np.nan), source.Laplace()),
        (spatial.Demixing(), source.NMF(2, prior=Penalty(lambda H: jnp.log(-H).sum()))),
        (spatial.Demixing(), Negative()),
    ],
    ids=["rule", "prior", "variances"],
)
def test_separate_reports_a_broken_part_and_does_not_pass_it_for_a_result(parts):
    with pytest.raises(ValueError, match="mine gave values that are not finite"):
        jaxbss.separate(
            noise_bursts(), 250, method=combine(*parts, name="mine"), n_fft=16, n_iter=2
        )


def test_a_prior_with_a_kink_in_the_silent_frames_still_moves():
    prior = Penalty(lambda H: 1e-9 * jnp.sqrt((jnp.diff(H) ** 2).sum(1)).sum())
    padded = X * (np.arange(64) < 58)[None, None]
    found = images(combine(spatial.Demixing(), source.NMF(2, prior=prior)), padded)
    assert_close(found, images(jaxbss.ilrma(n_basis=2), padded), 1e-6)


def test_separate_does_not_pad_what_a_prior_ties_together():
    x, algo = (
        noise_bursts(n_samples=704)[:, :650],
        combine(spatial.Demixing(), source.NMF(2, prior=Smooth(3.0))),
    )
    X = jaxbss.stft(x := x - x.mean(1, keepdims=True), 16)
    expected = jaxbss.istft(algo.images(solved(algo, X), X)[:, 0], 16, length=650)
    found = jaxbss.separate(x, 250, method=algo, n_fft=16, n_iter=10, ref_mic=0, order="model")
    assert_close(found, expected, 1e-6)
