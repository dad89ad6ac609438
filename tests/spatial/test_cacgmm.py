import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from ssspy.bss.cacgmm import CACGMM

import jaxbss
from jaxbss.kernels import hermitian
from tests.mixtures import assert_close
from tests.release.stored import HERE

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.xdist_group("cacgmm")]
KEY, BINS, FRAMES = jax.random.key(0), 12, 600
WEIGHTS = np.array([0.2, 0.3, 0.5])


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def drawn(n_bins=BINS, n_frames=FRAMES, n_channels=3):
    """Points of the model at random levels, its covariances, and the source of each frame."""
    rng = np.random.default_rng(0)
    roots = np.linalg.qr(normal(rng, 3, n_bins, n_channels, n_channels))[0]
    roots *= np.float64([1, 0.1, 0.05][:n_channels])[None, None, None]
    owner = rng.choice(3, n_frames, p=WEIGHTS)
    X = np.einsum("tfmk,kft->mft", roots[owner], normal(rng, n_channels, n_bins, n_frames))
    X *= rng.lognormal(size=(1, n_bins, n_frames))
    return np.complex64(X), unit_trace(roots @ roots.conj().mT), owner


def unit_trace(B):
    return B / np.einsum("...mm->...", B)[..., None, None]


def parameters(state):
    """B at the microphones, (sources, bins, channels, channels), and the weights."""
    B, back = np.asarray(hermitian.unpack(state.spatial.covariance)), state.whitening.inverse
    B = np.einsum("mif,nijf,kjf->nfmk", back, B, np.conj(back))
    return unit_trace(B), np.asarray(state.spatial.weight)


def plain_step(X, B, prior):
    """The objective, the posteriors and the next B, as the paper writes them."""
    z = X / np.linalg.norm(X, axis=0, keepdims=True)
    distances = np.einsum("mft,nfmk,kft->nft", z.conj(), np.linalg.inv(B), z).real
    with np.errstate(divide="ignore"):
        joint = np.log(prior) - np.linalg.slogdet(B)[1][..., None] - len(X) * np.log(distances)
    posteriors = softmax(joint, 0)
    B = np.einsum("nft,mft,kft->nfmk", posteriors / distances, z, z.conj())
    return -logsumexp(joint, 0).sum(), posteriors, unit_trace(B)


def fit(algo, X, n_iter=30):
    return jaxbss.run(algo, algo.init(X, KEY), X, n_iter)


def test_it_recovers_the_parameters_that_the_data_were_drawn_from():
    X, truth, owner = drawn(n_frames=4000)
    algo = jaxbss.cacgmm()
    B, weights = parameters(state := fit(algo, X))
    order = np.argsort(weights.mean(1))
    assert abs(weights[order] - WEIGHTS[:, None]).max() < 0.03
    assert abs(B[order] - truth).max() < 0.02
    assert (np.asarray(algo.masks(state, X))[order].mean(1).argmax(0) == owner).all()


@pytest.mark.parametrize("weights", ["bin", "frame"])
def test_a_step_is_the_papers(weights, x64):
    X, rng = np.complex128(drawn(4, 60)[0]), np.random.default_rng(1)
    activity = np.vstack([rng.random((2, 60)) > 0.4, np.ones(60)])
    algo = jaxbss.cacgmm(activity=activity, weights=weights, start="plain")
    B, pi = parameters(state := algo.init(X, KEY))
    prior = np.expand_dims(pi, 2 if weights == "bin" else 1) * activity[:, None]
    loss, posteriors, B = plain_step(X, B, prior)
    assert algo.loss(state, X) == pytest.approx(loss, rel=1e-9)
    assert_close(algo.masks(state, X), posteriors, 1e-9)
    expected = B, posteriors.mean(2 if weights == "bin" else 1)
    for actual, one in zip(parameters(algo.step(state, X)), expected, strict=True):
        assert_close(actual, one, 1e-9)


def test_it_reaches_the_objective_of_ssspy():
    X, algo = drawn()[0], jaxbss.cacgmm()
    peer = CACGMM(rng=np.random.default_rng(0), permutation_alignment=False, record_loss=False)
    peer(np.complex128(X), 60)
    assert algo.loss(fit(algo, X), X) / FRAMES == pytest.approx(peer.compute_loss(), rel=1e-3)


def test_guided_sources_keep_their_rows_and_are_silent_where_they_are_told():
    X, _, owner = drawn()
    activity = (owner[None] == np.array([[2], [0], [1]])) | (np.arange(FRAMES) % 3 > 0)[None]
    activity[2] = True
    algo = jaxbss.cacgmm(activity=activity)
    masks = np.asarray(algo.masks(fit(algo, X), X))
    assert (np.array([2, 0, 1])[masks.mean(1).argmax(0)] == owner).all()
    assert not (masks * ~activity[:, None]).any()


def test_a_source_that_is_switched_off_changes_nothing_and_compiles_nothing():
    X, traces = drawn()[0], []

    @jax.jit
    def masks(activity):
        traces.append(activity.shape)
        algo = jaxbss.cacgmm(activity=activity)
        return algo.masks(fit(algo, X), X)

    three, two = (masks(np.ones((4, FRAMES)) * (np.arange(4) < n)[:, None]) for n in (3, 2))
    assert len(traces) == 1 and not three[3].any() and not two[2:].any()
    assert_close(two.sum(0), np.ones((BINS, FRAMES)), 1e-5)
    assert_close(three[:3], jaxbss.cacgmm().masks(fit(jaxbss.cacgmm(), X), X), 1e-2)


def test_a_frame_in_which_none_is_active_goes_to_those_that_are_on():
    X, activity = drawn()[0], np.zeros((3, FRAMES), bool)
    activity[0, :200] = activity[1, 100:300] = True
    algo = jaxbss.cacgmm(activity=activity)
    masks = algo.masks(fit(algo, X), X)
    assert_close(masks[:2].sum(0), np.ones((BINS, FRAMES)), 1e-5)


def test_another_method_carries_on_from_it_and_it_from_another():
    X, _, owner = drawn()
    guided = jaxbss.cacgmm(activity=owner[None] == np.arange(3)[:, None])
    algo, state = guided, fit(guided, X)
    for following in (jaxbss.cacgmm(weights="frame"), jaxbss.fastmnmf(), jaxbss.cacgmm()):
        algo, state = following, following.init_from(algo, state, X, KEY)
        assert (np.asarray(algo.masks(state, X)).mean(1).argmax(0) == owner).mean() > 0.99


def test_gradients_reach_the_activity_and_are_finite_in_float32():
    X = drawn(4, 60)[0]

    @jax.jit
    def gradients(X, activity):
        def cost(X, activity):
            algo = jaxbss.cacgmm(activity=activity, start="plain")
            return (algo.masks(state := fit(algo, X, 3), X)[0] ** 2).sum() + algo.loss(state, X)

        return jax.grad(cost, (0, 1))(X, activity)

    activity = np.float32(np.random.default_rng(0).random((3, 60))) * np.float32([[1], [1], [0]])
    assert gradients(X, activity)[1][:2].any()
    for odd in (X, 0 * X, X[[0, 0, 1]], X * np.float32([1, 0, 1])[:, None, None]):
        assert all(np.isfinite(one).all() for one in gradients(odd, activity))


def test_a_stored_guided_state_loads_with_its_activity():
    algo, state = jaxbss.load(HERE / "stored_states/cacgmm_guided.npz")
    with np.load(HERE / "stored_states/expected.npz") as inputs:
        X = inputs["X"]
    assert algo.spatial.activity.shape == (3, X.shape[-1])
    expected = np.load(HERE / "stored_states/cacgmm_guided.expected.npy")
    assert_close(algo.masks(algo.step(state, X), X), expected, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"activity": np.ones(5)}, r"array of \(sources, frames\)"),
        ({"activity": "all"}, r"array of \(sources, frames\)"),
        ({"activity": np.ones((FRAMES, 3))}, "one for each source"),
        ({"activity": -np.ones((3, FRAMES))}, "never negative"),
        ({"activity": np.zeros((3, FRAMES))}, "somewhere above 0"),
        ({"activity": np.full((3, FRAMES), np.nan)}, "finite"),
        ({"activity": np.ones((3, FRAMES)), "n_sources": 2}, "activity has 3 rows"),
        ({"activity": np.ones((3, 7))}, f"7 frames, and the spectrogram has {FRAMES}"),
        ({"weights": "time"}, "one of bin, frame"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jaxbss.cacgmm(**options).init(drawn()[0], KEY)


def test_a_foreign_state_and_a_waveform_with_activity_are_refused():
    X = drawn()[0]
    state = jaxbss.cacgmm().init(X, KEY)
    with pytest.raises(ValueError, match=r"\(3, 12\)\], not .*\(2, 12\)"):
        jaxbss.cacgmm(n_sources=2).step(state, X)
    with pytest.raises(ValueError, match="init_from"):
        jaxbss.cacgmm(weights="frame").step(state, X)
    with pytest.raises(ValueError, match="use stft, run"):
        jaxbss.separate(np.ones((2, 9000)), 8000, method=jaxbss.cacgmm(activity=np.ones((2, 9))))
