from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxbss
from experiments import peers
from experiments.rooms import SimulatedRoom, play
from jaxbss.separation.plan import StreamPlan
from jaxbss.separation.streaming import recent
from jaxbss.spatial import beamforming
from tests.mixtures import assert_close, spectrogram
from tests.people import conversation, gain, heard

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.xdist_group("beamforming")]
CASES = {
    "mvdr": {},
    "gev": {},
    "mwf": {"distortion_weight": 3.0, "n_taps": 2, "n_ahead": 1},
    "wpd": {"n_taps": 2, "delay": 2},
}
X = spectrogram(3, n_bins=5, n_frames=120)
MASKS = np.random.default_rng(0).random((2, 5, 120)) ** 3


def with_lags(x, lags):
    padded = np.pad(x, ((0, 0), (9, 9)))
    return np.vstack([padded[:, 9 - lag :][:, : x.shape[1]] for lag in lags])


def plain(x, mask, kind, ref_mic):
    """One bin and one source, as the papers write it."""
    z = with_lags(x, {"mwf": (0, 1, 2, -1), "wpd": (0, 2, 3)}.get(kind, (0,)))
    speech, noise = (z * mask) @ z.conj().T, (z * (1 - mask)) @ z.conj().T
    if kind == "mwf":
        w = np.linalg.solve(speech + 3 * noise, speech[:, ref_mic])
    elif kind == "gev":
        v = scipy.linalg.eigh(speech, noise)[1][:, -1]
        w = v * (noise @ v)[ref_mic].conj() / (v.conj() @ noise @ v)
    else:
        if kind == "wpd":
            power = (abs(mask * x) ** 2).mean(0)
            noise = (z / (power + 1e-3 * power.mean())) @ z.conj().T
            speech[len(x) :] = speech[:, len(x) :] = 0
        ratio = np.linalg.solve(noise, speech)
        w = ratio[:, ref_mic] / np.trace(ratio)
    return w.conj() @ z


@pytest.mark.parametrize("kind", CASES)
def test_each_kind_is_its_formula(kind, x64):
    expected = [[plain(X[:, f], mask[f], kind, 1) for f in range(5)] for mask in MASKS]
    tolerance = 1e-4 if kind == "mwf" else 1e-9  # its ridge is part of the method
    assert_close(jaxbss.beamform(X, MASKS, kind, 1, **CASES[kind]), expected, tolerance)
    single = jaxbss.beamform(np.complex64(1e-9 * X), MASKS, kind, 1, **CASES[kind])
    assert single.dtype == np.complex64
    assert_close(single * 1e9, expected, 1e-4)


@pytest.mark.parametrize("peer", ["torchaudio", "asteroid"])
def test_mvdr_and_gev_equal_the_peers(peer, x64):
    if peer not in (found := peers.beamformers()):
        pytest.skip(f"{peer} is not installed")
    assert_close(jaxbss.beamform(X, MASKS), found[peer](X, MASKS, "mvdr"), 1e-6)
    ours, theirs = jaxbss.beamform(X, MASKS, "gev"), found[peer](X, MASKS, "gev")
    if peer == "asteroid":  # it leaves each bin's eigenvector at unit length, in any phase
        theirs *= (ours * theirs.conj()).sum(2, keepdims=True) / (abs(theirs) ** 2).sum(2)[
            ..., None
        ]
    assert_close(ours, theirs, 1e-6)


@pytest.mark.parametrize("kind", CASES)
def test_gradients_match_finite_differences(kind, x64):
    cost = jax.jit(lambda X, m: (abs(jaxbss.beamform(X, m, kind, **CASES[kind])) ** 2).sum())
    steps = 1e-6 * spectrogram(3, seed=1, n_bins=5, n_frames=120), 1e-6 * MASKS[::-1]
    slopes = jax.jit(jax.grad(cost, (0, 1)))(X, MASKS)
    change = (cost(X + steps[0], MASKS + steps[1]) - cost(X - steps[0], MASKS - steps[1])) / 2
    assert sum((a * b).real.sum() for a, b in zip(slopes, steps, strict=True)) == pytest.approx(
        float(change), rel=1e-4
    )


@pytest.fixture(scope="module")
def close_microphones():
    """The lowest bins of two talkers at three microphones 2 cm apart, and their true masks."""
    room = SimulatedRoom(0.2, (-0.02, 0, 0.02), (-40, 50))
    images = play(jaxbss.demo_recording().dry[:, :48_000], room.responses())
    Y = np.asarray(jaxbss.stft(images, 1024))[:, :, :24]
    power = abs(Y[:, 0]) ** 2 + 1e-20
    return Y.sum(0), power / power.sum(0, keepdims=True)


@pytest.mark.parametrize("kind", CASES)
def test_values_and_gradients_stay_finite_in_float32(kind, close_microphones):
    def energy(X, masks):
        Y = jaxbss.beamform(X, masks, kind, **CASES[kind])
        return (Y.real**2 + Y.imag**2).sum(), Y

    run, (X, masks) = jax.jit(jax.grad(energy, (0, 1), has_aux=True)), close_microphones
    dead, padded = X * np.float32([1, 0, 1])[:, None, None], X * (np.arange(191) < 99)[None, None]
    for x in (X, dead, X[[0, 1, 1]], X[[0, 0, 0]], 0 * X, padded, 3e4 * X):
        for m in (masks, masks.round(), np.float32([0 * masks[0], 1 + 0 * masks[0]])):
            slopes, Y = run(x, m)
            assert all(np.isfinite(part).all() for part in (*slopes, Y))
            assert np.linalg.norm(Y, axis=(1, 2)).max() <= 2 * np.linalg.norm(x[0])
            assert m[0].any() or not Y[0].any()


@pytest.mark.parametrize("kind", CASES)
def test_the_scale_of_the_masks_does_not_matter(kind, close_microphones):
    X, masks = close_microphones
    by_bin = np.logspace(-20, 0, X.shape[1], dtype=np.float32)[None, :, None]

    def output(speech, noise):
        given = {} if kind == "wpd" else {"noise_masks": noise * masks[::-1]}
        return jaxbss.beamform(X, speech * masks, kind, **given, **CASES[kind])

    scales = [(1e-6, 1e-6), (1e-25, 1e-25), (by_bin, by_bin)]
    scales += [] if kind == "wpd" else [(1e25, 1e25)]
    scales += [] if kind == "mwf" else [(1e-12, 1), (1, 1e-12), (by_bin, 1e9)]
    for pair in scales:
        assert_close(output(*pair), output(1, 1), 2e-3)


def test_a_dead_or_copied_channel_adds_nothing_and_a_full_mask_passes_the_sound(close_microphones):
    X, masks = close_microphones
    expected = jaxbss.beamform(X[::2], masks)
    for odd in (X * np.float32([1, 0, 1])[:, None, None], X[[0, 2, 2]]):
        assert_close(jaxbss.beamform(odd, masks), expected, 1e-2)
    assert_close(jaxbss.beamform(X, np.ones((2, 1, 1), np.float32))[0], X[0], 0.2)


def test_vmap_equals_a_loop_and_a_broken_mixture_spoils_no_other():
    batch = np.complex64([X, X[::-1], X * np.nan])
    Y = jax.jit(jax.vmap(jaxbss.beamform, (0, None)))(batch, MASKS)
    assert_close(Y[:2], [jaxbss.beamform(one, MASKS) for one in batch[:2]], 1e-4)
    assert not Y[2].any()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_traced_mask_counts_as_zero_where_it_is_not_finite(bad):
    masks, is_bad = np.float32(MASKS), MASKS < 0.2
    Y = jax.jit(jaxbss.beamform)(np.complex64(X), np.where(is_bad, np.float32(bad), masks))
    assert_close(Y, jaxbss.beamform(np.complex64(X), masks * ~is_bad, "MVDR", jnp.int32(0)), 1e-4)


def test_guided_masks_and_a_beamformer_separate_a_conversation():
    turns = [(0, 0, 3.5), (1, 2.5, 6), (0, 5, 8)]
    x = heard(images := conversation(turns, 8, n_channels=3), 25)
    X = jaxbss.stft(x, 1024)
    seconds, activity = (np.arange(X.shape[-1]) - 1) * 0.016, np.zeros((3, X.shape[-1]))
    for row, start, end in [*turns, (2, -1, 9)]:
        activity[row] += (start <= seconds) & (seconds < end + 0.2)
    algo = jaxbss.cacgmm(activity=activity, start="plain")
    masks = algo.masks(jaxbss.run(algo, algo.init(X, jax.random.key(0)), X, 10), X)
    y = jaxbss.istft(jaxbss.beamform(X, masks[:2]), 1024, length=x.shape[1])
    assert gain(images, x, np.asarray(y)) > 10


@pytest.mark.parametrize("lags", [range(2), range(-2, 3)])
@pytest.mark.parametrize("launch", [lambda function: function, jax.jit], ids=["numpy", "jax"])
def test_the_wiener_fits_of_auto_and_find_talkers_are_plain_least_squares(lags, launch, x64):
    def fit(x, own, rest):
        z = beamforming.with_frames(x, lags, x.shape[-1])
        weights = beamforming.power_weights(own, rest, own.mean())
        return beamforming.wiener(z, x[:, None, :2], *weights) @ z[:, None]

    own, rest = MASKS[:, :, None] + 0.01
    for x, a, b, y in zip(
        X.swapaxes(0, 1), own, rest, launch(fit)(X.swapaxes(0, 1), own, rest), strict=True
    ):
        z = with_lags(x, lags)
        cancel, keep = ((power / own.mean() + beamforming.POWER_FLOOR) ** -0.5 for power in (a, b))
        rows, wanted = np.hstack([z * keep, z * cancel]), np.hstack([x[:2] * keep, 0 * x[:2]])
        assert_close(y[0], np.linalg.lstsq(rows.T, wanted.T)[0].T @ z, 1e-4)


def test_the_causal_filters_converge_to_plain_least_squares_over_their_taps(monkeypatch):
    monkeypatch.setattr(recent, "LEAK", 1.0)
    timing, rng = (
        StreamPlan(block_size=2, delay=2, n_fft=16, n_taps=7, cycle=2),
        np.random.default_rng(0),
    )
    x = np.fft.rfft(rng.normal(size=(2, 16, 60)) + rng.normal(size=(1, 16, 60)), axis=1)
    power, recency = rng.random((2, 9, 60)) ** 2, np.linspace(0.5, 1, 60)
    # Where every bin has the same pull, the steps are those of the textbook.
    fit = jax.jit(recent.fitted)(x, power, np.ones((2, 2, 9)), recency, np.int32([1, 0]))
    step = jax.jit(partial(recent.made_causal, fit, plan=timing))
    solution = recent.Solution(0 * fit.filters, 0 * fit.filters)
    for _ in range(1000):
        solution = step(solution)

    power += recent.IN_FRAME * power.mean(1, keepdims=True)
    delays = np.exp(-2j * np.pi * np.outer(np.arange(9), np.arange(-2, 5)) / 16)
    for n, mic in enumerate([1, 0]):
        cancel, keep = (recency / (power[k] + recent.FLOOR) for k in (n, 1 - n))
        # Each bin counts against its own energy, and for its mirror image too.
        scale = np.r_[1, [2] * 7, 1] / ((cancel + keep) * (abs(x) ** 2).sum(0)).sum(1)
        weights = np.sqrt((cancel + keep) * scale[:, None])
        rows = np.einsum("ft,mft,fk->ftmk", weights, x, delays).reshape(-1, 14)
        wanted = (weights * x[mic] * keep / (cancel + keep)).ravel()
        taps = np.linalg.lstsq(*(np.concatenate([a.real, a.imag]) for a in (rows, wanted)))[0]
        assert_close(solution.filters[n], taps.reshape(2, 7) @ delays.T, 2e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((abs(X), MASKS), {}, "complex spectrogram"),
        ((X[:1], MASKS), {}, "two microphones"),
        ((X * np.nan, MASKS), {}, "nan"),
        ((X, MASKS[0]), {}, r"mask\[None\]"),
        ((X, MASKS.mT), {}, r"\(sources, bins, frames\) = \(n, \d"),
        ((X.tolist(), MASKS), {}, "but got a list"),
        ((X, MASKS + 0j), {}, "real masks"),
        ((X, MASKS * np.nan), {}, "finite"),
        ((X, 9 * MASKS), {}, "sigmoid"),
        ((X, MASKS), {"noise_masks": MASKS[:1]}, "noise_masks of"),
        ((X, MASKS, "lcmv"), {}, "one of mvdr, gev, mwf, wpd"),
        ((X, MASKS, "mvdr", 3), {}, "at most 2"),
        ((X, MASKS), {"n_taps": 2}, 'n_taps is for kind="mwf" or "wpd"'),
        ((X, MASKS, "wpd"), {"noise_masks": MASKS}, "leave out noise_masks"),
        ((X, MASKS, "mwf"), {"distortion_weight": -1}, "zero or more"),
        ((X, MASKS, "mwf"), {"n_ahead": 10**6}, "at most 64"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxbss.beamform(*arguments, **options)
