"""Every method against ssspy or plain NumPy, stepped from the same state in float64."""

import ast
import inspect

import jax
import numpy as np
import pytest
from ssspy.bss._update_spatial_model import update_by_ipa
from ssspy.bss.ilrma import GGDILRMA, TILRMA, GaussILRMA
from ssspy.bss.iva import AuxGaussIVA, AuxLaplaceIVA
from ssspy.bss.mnmf import GaussMNMF

import jaxbss
from jaxbss.kernels import hermitian
from jaxbss.spatial.updates import ipa
from tests.core import references
from tests.mixtures import assert_close, on_microphones, spectrogram

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
KEY = jax.random.key(0)
ETA = 0.5


def factors(state):
    return np.array(state.source.basis).swapaxes(1, 2), np.array(state.source.activation)


def demixing(state):
    return on_microphones(state.spatial[0], state.whitening)


def covariances(state):
    back, G = state.whitening.inverse, hermitian.unpack(state.spatial.covariance)
    return np.einsum("iaf,nabf,jbf->nfij", back, G, back.conj())


def stepped(algo, state, X, n_iter):
    for _ in range(n_iter):
        state = algo.step(state, X)
    return state


def assert_same_rows(actual, expected):
    """Each row of a demixing matrix has a free phase."""
    phase = (actual * expected.conj()).sum(-1, keepdims=True)
    assert_close(actual * (phase / abs(phase)).conj(), expected, 1e-6)


@pytest.mark.parametrize(
    ("model", "update", "n_channels"),
    [("laplace", "ip", 3), ("gauss", "ip", 2), ("laplace", "ip2", 2), ("gauss", "iss", 3)],
)
def test_auxiva_matches_ssspy(model, update, n_channels):
    X, algo = spectrogram(n_channels), jaxbss.auxiva(model=model, update=update)
    first = algo.init(X, KEY)
    for n_iter in (1, 10):
        # With two sources ssspy would visit the one pair twice, and reweigh in between.
        peer = (AuxLaplaceIVA if model == "laplace" else AuxGaussIVA)(
            update.upper(), scale_restoration=False, pair_selector=lambda _: [(0, 1)]
        )
        Y = peer(X, n_iter=n_iter, demix_filter=demixing(first))
        state = stepped(algo, first, X, n_iter)
        assert_close(abs(references.outputs(demixing(state), X)), abs(Y), 1e-6)
        if model == "laplace":
            assert algo.loss(state, X) / X.shape[-1] == pytest.approx(peer.loss[-1], rel=1e-7)


@pytest.mark.parametrize(
    ("recipe", "peer_class", "options", "update", "n_channels"),
    [
        (jaxbss.ilrma, GaussILRMA, {}, "ip", 2),
        (jaxbss.ilrma, GaussILRMA, {}, "ip2", 3),
        (jaxbss.ilrma, GaussILRMA, {}, "iss", 3),
        (jaxbss.t_ilrma, TILRMA, {"nu": 5.0, "domain": 1.0}, "ip", 2),
        (jaxbss.ggd_ilrma, GGDILRMA, {"beta": 1.5, "domain": 0.7}, "ip", 2),
    ],
)
def test_ilrma_matches_ssspy(recipe, peer_class, options, update, n_channels):
    X, algo = spectrogram(n_channels), recipe(n_basis=2, update=update, **options)
    first = algo.init(X, KEY)
    for n_iter in (1, 10):
        peer = peer_class(
            2,
            spatial_algorithm=update.upper(),
            normalization=False,
            scale_restoration=False,
            **{name.replace("nu", "dof"): value for name, value in options.items()},
        )
        W, H = factors(first)
        Y = peer(X, n_iter=n_iter, demix_filter=demixing(first), basis=W, activation=H)
        state = stepped(algo, first, X, n_iter)
        assert_close(abs(references.outputs(demixing(state), X)), abs(Y), 1e-6)
        assert_close(factors(state)[0], peer.basis, 1e-6)
        assert_close(factors(state)[1], peer.activation, 1e-6)
        assert algo.loss(state, X) / X.shape[-1] == pytest.approx(peer.loss[-1], rel=1e-6)


@pytest.mark.parametrize(("n_channels", "n_sources"), [(2, 3), (3, 2)])
def test_mnmf_matches_ssspy(n_channels, n_sources):
    X, algo = spectrogram(n_channels), jaxbss.mnmf(n_basis=2, n_sources=n_sources, start="plain")
    first = algo.init(X, KEY)
    identity = np.broadcast_to(np.eye(n_channels) / n_channels, covariances(first).shape)
    assert_close(covariances(first), identity, 1e-9)
    for n_iter in (1, 10):
        peer, (W, H) = GaussMNMF(2, n_sources=n_sources, normalization=False), factors(first)
        Y = peer(X, n_iter=n_iter, spatial=covariances(first), basis=W, activation=H)
        state = stepped(algo, first, X, n_iter)
        assert_close(covariances(state), peer.spatial, 1e-6)
        assert_close(algo.images(state, X)[:, 0], Y, 1e-6)
        assert algo.loss(state, X) / X.shape[-1] == pytest.approx(peer.loss[-1], rel=1e-6)


def test_m_ilrma_matches_numpy():
    X, algo = spectrogram(), jaxbss.m_ilrma(gamma=0.03, n_basis=3)
    state = algo.init(X, KEY)
    D, (W, H) = demixing(state), factors(state)
    assert_close(D, np.broadcast_to(np.eye(2), D.shape), 1e-9)
    weight = references.prior_weight(W, H, abs(X) ** 2, 0.03, ETA)
    for _ in range(10):
        state, (D, W, H) = algo.step(state, X), references.m_ilrma_step(X, D, W, H, weight, ETA)
        for ours, theirs in zip((demixing(state), *factors(state)), (D, W, H), strict=True):
            assert_close(ours, theirs, 1e-8)
    assert H.max() == 1
    assert algo.loss(state, X) == pytest.approx(references.m_ilrma_loss(X, D, W, H, weight, ETA))


def test_m_ilrmas_signature_tells_the_truth():
    defaults = {name: p.default for name, p in inspect.signature(jaxbss.m_ilrma).parameters.items()}
    assert jaxbss.m_ilrma(**ast.literal_eval(repr(defaults))) == jaxbss.m_ilrma()
    assert jaxbss.m_ilrma() != jaxbss.m_ilrma(gamma=0.02)


def test_annealed_m_ilrma_matches_numpy():
    X, algo = spectrogram(), jaxbss.m_ilrma(n_basis=3)
    state = algo.init(X, KEY)
    D, (W, H), weight = demixing(state), factors(state), np.full(2, 0.03 * X[0].size)
    for _ in range(10):
        state, (D, W, H) = algo.step(state, X), references.m_ilrma_step(X, D, W, H, weight, ETA)
        weight = 0.93 * weight
    for ours, theirs in zip((demixing(state), *factors(state)), (D, W, H), strict=True):
        assert_close(ours, theirs, 1e-8)
    loss = references.m_ilrma_loss(X, D, W, H, weight, ETA) - weight.sum() * 3 * np.log(ETA)
    assert algo.loss(state, X) == pytest.approx(loss)


def test_the_fixed_weight_holds_when_given_and_for_warm_or_older_states():
    X = spectrogram()
    default, fixed = jaxbss.m_ilrma(n_basis=3), jaxbss.m_ilrma(gamma=0.02, n_basis=3)
    assert (default.source.prior.gamma, type(default.source.prior.gamma)) == (0.02, float)
    assert default == jaxbss.m_ilrma(gamma=0.02, anneal=True, n_basis=3)
    assert fixed == jaxbss.m_ilrma(anneal=0, n_basis=3)
    cold = default.init(X, KEY)
    older = cold._replace(source=cold.source._replace(unit_weight=cold.source.unit_weight[:, 0]))
    warm = default.init_from(default, cold, X, KEY)
    for ours, theirs in ((older, cold), (warm, warm)):
        ours, theirs = stepped(default, ours, X, 5), stepped(fixed, theirs, X, 5)
        assert_close(ours.source.basis, theirs.source.basis, 1e-12)


def test_sub_gaussian_ilrma_matches_numpy():
    X, algo = spectrogram(), jaxbss.ggd_ilrma(beta=4, domain=1.0, n_basis=2)
    state = algo.init(X, KEY)
    D, (W, H) = demixing(state), factors(state)
    for _ in range(10):
        state, (D, W, H) = algo.step(state, X), references.sub_gaussian_step(X, D, W, H, 1.0)
    assert_same_rows(demixing(state), D)
    assert_close(factors(state)[0], W, 1e-7)


def test_m_mnmf_matches_numpy():
    X, algo = spectrogram(), jaxbss.m_mnmf(gamma=0.02, n_basis=3, start="plain")
    state = algo.init(X, KEY)
    G, (W, H) = covariances(state), factors(state)
    weight = references.prior_weight(W, H, abs(X[:1]) ** 2, 0.02, ETA)
    for _ in range(10):
        state, (G, W, H) = algo.step(state, X), references.m_mnmf_step(X, G, W, H, weight, ETA)
    assert_close(covariances(state), G, 1e-7)
    assert_close(factors(state)[0], W, 1e-7)


@pytest.mark.parametrize("gamma", [0.0, 0.02])
def test_m_fastmnmf_matches_numpy(gamma):
    X, algo = spectrogram(), jaxbss.m_fastmnmf(gamma=gamma, n_basis=3, n_sources=3, start="plain")
    state = algo.init(X, KEY)
    Q, g, (W, H) = demixing(state), np.array(state.spatial.gain), factors(state)
    weight = references.prior_weight(W, H, abs(X[:1]) ** 2, gamma, ETA)
    for _ in range(10):
        state = algo.step(state, X)
        Q, g, W, H = references.m_fastmnmf_step(X, Q, g, W, H, weight, ETA)
    assert_close(demixing(state), Q, 1e-7)
    assert_close(state.spatial.gain, g, 1e-7)
    r = np.einsum("nm,nft->mft", g, W @ H)
    wiener = np.einsum(
        "fim,nm,nft,mft->nift", np.linalg.inv(Q), g, W @ H, references.outputs(Q, X) / r
    )
    assert_close(algo.images(state, X), wiener, 1e-7)


@pytest.mark.parametrize(
    ("with_prior", "twin"),
    [
        (jaxbss.m_ilrma, jaxbss.ilrma),
        (jaxbss.m_mnmf, jaxbss.mnmf),
        (jaxbss.m_fastmnmf, jaxbss.fastmnmf),
    ],
)
def test_weight_zero_gives_the_plain_twin(with_prior, twin):
    X = spectrogram()
    algos = with_prior(gamma=0.0, n_basis=3, start="plain"), twin(n_basis=3, start="plain")
    ours, plain = (stepped(algo, algo.init(X, KEY), X, 10) for algo in algos)
    assert_close(algos[0].loss(ours, X), algos[1].loss(plain, X), 1e-9)
    # Only a state with a prior has a unit weight, and it does not depend on gamma.
    shared = ours._replace(source=ours.source._replace(unit_weight=None))
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-9), shared, plain)


def test_t_iss_matches_numpy():
    X, algo = spectrogram(), jaxbss.auxiva(update="iss", n_taps=2, delay=3, start="plain")
    Y, past = X, references.earlier_frames(X, 2, 3)
    for _ in range(5):
        Y = references.t_iss(Y, past, np.linalg.norm(Y, axis=1, keepdims=True))
    state = stepped(algo, algo.init(X, KEY), X, 5)
    D = on_microphones(state.spatial.demixing[:, -2:], state.whitening)
    assert_close(algo.images(state, X), np.einsum("fmn,nft->nmft", np.linalg.inv(D), Y), 1e-7)


def test_ilrma_t_with_one_pool_of_bases_matches_numpy():
    X, algo = spectrogram(), jaxbss.ilrma(n_basis=3, partitioned=True, n_taps=2, delay=1)
    state = algo.init(X, KEY)
    Z = np.concatenate([references.earlier_frames(X, 2, 1), X])
    filters, z = np.tile(np.eye(2, 6, 4, complex), (9, 1, 1)), np.array(state.source.share)
    W, H = (factor[0] for factor in factors(state))
    for _ in range(5):
        z, W, H = references.partitioned_step(abs(references.outputs(filters, Z)) ** 2, z, W, H)
        filters = references.ilrma_t(filters, Z, np.einsum("nk,fk,kt->nft", z, W, H))
    state, back = stepped(algo, state, X, 5), np.linalg.inv(filters[..., -2:])
    images = np.einsum("fmn,nft->nmft", back, references.outputs(filters, Z))
    assert_close(algo.images(state, X), images, 1e-7)
    heard = np.einsum("fn,nk,fk,kt->nft", abs(back[:, 0]) ** 2, z, W, H)
    assert_close(np.matmul(*algo.factors(state)), heard, 1e-7)


@pytest.mark.filterwarnings("ignore:Newton-Raphson")
@pytest.mark.parametrize("n_channels", [2, 4])
def test_ipa_reaches_ssspy(n_channels):
    """Past two channels ssspy rescales its subproblem inexactly, so only costs are compared."""
    X = spectrogram(n_channels)
    weights = np.random.default_rng(1).uniform(0.1, 3, X.shape)
    U = np.einsum("nft,ift,jft->nfij", weights, X, X.conj()) / X.shape[-1]
    start = np.tile(np.eye(n_channels, dtype=complex), (9, 1, 1))
    ours = references.outputs(jax.jit(ipa)(start, U), X)
    theirs = update_by_ipa(X, weights, max_iter=200)

    def cost(Y):
        volume = np.linalg.slogdet(np.einsum("ift,jft->fij", Y, Y.conj()))[1]
        return (weights * abs(Y) ** 2).mean(-1).sum() - volume.sum()

    if n_channels == 2:
        assert_close(abs(ours), abs(theirs), 1e-6)
    assert cost(ours) <= cost(theirs) + 1e-9
    # The last row is at its best.
    leaks = np.einsum("ft,nft,ft->nf", weights[-1], ours, ours[-1].conj()) / X.shape[-1]
    assert_close(leaks, np.eye(n_channels)[:, [-1] * 9], 1e-9)
