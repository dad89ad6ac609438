import re
from functools import cache

import jax
import numpy as np
import pytest
from scipy.signal import resample_poly

import jaxbss
from experiments.streams import streamed
from jaxbss.separation.streaming import stream
from tests.mixtures import assert_close, spectrogram
from tests.people import RATE as FULL_RATE
from tests.people import at_once, conversation, gain, heard

pytestmark = pytest.mark.xdist_group("online")
# One shape serves most tests, and half the rate halves their time.
RATE, BLOCK = FULL_RATE // 2, 128
LIVE = jaxbss.online(2, RATE)


def halved(images):
    return np.float32(resample_poly(images, 1, 2, axis=-1))


def pushed(x, state=None, live=LIVE):
    state, blocks = state or live.init(), []
    for start in range(0, x.shape[1] - live.block_size + 1, live.block_size):
        state, y = live.push(state, x[:, start : start + live.block_size])
        blocks.append(np.asarray(y))
    return state, np.hstack(blocks)


def gain_in(images, y, start, stop, live=LIVE):
    span = slice(int(start * RATE), int(stop * RATE))
    return gain(images[..., span], images.sum(0)[:, span], y[:, live.delay :][:, span])


@cache
def settled():
    images = halved(at_once(8))
    return images, heard(images), *pushed(heard(images))


def test_it_separates_within_its_latency_and_the_sources_add_up():
    images, x, state, y = settled()
    assert LIVE.block_size + LIVE.delay <= 0.032 * RATE
    assert gain_in(images, y, 4, 7.9) > 10
    assert_close(y.sum(0)[LIVE.delay :], x[0, : -LIVE.delay], 1e-3)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, LIVE.init())


def test_at_a_high_rate_every_bin_still_gets_its_turn():
    live = jaxbss.online(2, 4 * RATE)
    assert live.learner.plan.n_tiles > live.learner.plan.cycle
    images = halved(at_once(8))[..., : 6 * RATE]
    _, y = pushed(heard(resample_poly(images, 4, 1, axis=-1)), live=live)
    span, y = slice(4 * RATE, int(5.9 * RATE)), resample_poly(y[:, live.delay :], 1, 4, axis=-1)
    assert gain(images[..., span], images.sum(0)[:, span], y[:, span]) > 8


def test_the_future_does_not_change_the_past():
    _, x, _, y = settled()
    changed, at = x[:, : 140 * BLOCK].copy(), 130 * BLOCK
    changed[:, at:] = changed[::-1, at:] * 5
    other = pushed(changed)[1]
    np.testing.assert_array_equal(other[:, :at], y[:, :at])
    assert (other[:, at : at + BLOCK] != y[:, at : at + BLOCK]).any()


def test_filters_change_without_clicks():
    _, _, state, _ = settled()
    tone = np.float32([[0.1], [-0.1]]) * np.sin(np.arange(3 * RATE, dtype="f4") / 8)[None]
    y = pushed(tone, state)[1][0, RATE // 2 :]
    power = abs(np.fft.rfft(y * np.hanning(len(y)))) ** 2
    assert power[len(power) // 4 :].sum() < 1e-6 * power.sum()


@pytest.mark.parametrize("fault", ["silence", "dead", "nan", "loud", "faint"])
def test_it_recovers_and_each_source_keeps_its_output(fault):
    images, x, state, before = settled()
    factors = {"silence": 0, "dead": [[1], [0]], "nan": np.nan, "loud": 1e30, "faint": 1e-30}
    state, during = pushed(x[:, : 2 * RATE] * np.float32(factors[fault]), state)
    state, y = pushed(x, state)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, during, y)))
    assert gain_in(images, y, 4, 7.9) > gain_in(images, before, 4, 7.9) - 3
    assert np.corrcoef(y[0, -3 * RATE :], before[0, -3 * RATE :])[0, 1] > 0.9


def test_it_follows_a_talker_to_another_seat():
    images = halved(conversation([(0, 0, 8), (1, 0, 8)], 8, degrees=(-60, 10)))
    moved, fresh = (pushed(heard(images), state)[1] for state in (settled()[2], None))
    assert gain_in(images, moved, 5, 7.9) > gain_in(images, fresh, 5, 7.9) - 3 > 3


def test_scan_and_vmap_serve_many_streams_as_the_loop_does():
    _, x, _, y = settled()
    blocks = x[:, : 32 * BLOCK].reshape(2, -1, BLOCK).swapaxes(0, 1)
    serve = jax.jit(jax.vmap(lambda blocks: jax.lax.scan(LIVE.push, LIVE.init(), blocks)[1]))
    first, second = serve(np.stack([blocks, blocks * np.nan]))
    assert_close(np.hstack(np.asarray(first)), y[:, : 32 * BLOCK], 1e-2)
    assert not second.any()


def test_fewer_sources_than_channels_with_the_minimum_volume_model():
    images = halved(at_once(8, 3))
    live = jaxbss.online(3, RATE, 2, 0.064, method="m-ilrma", ref_mic=1)
    y = streamed(live, live.init(), x := heard(images))[1]
    assert gain_in(images, y, 4, 7.9, live) > 10
    assert_close(y.sum(0)[live.delay :], x[1, : -live.delay], 1e-3)


def test_it_lowers_for_accelerators():
    push = jax.export.export(jax.jit(LIVE.push), platforms=["tpu", "cuda"])
    text = push(LIVE.init(), np.zeros((2, BLOCK), "f4")).mlir_module()
    assert not re.search(r"tensor<(\d+x)*(f64|complex<f64>)>|callback", text)


def test_the_textbook_method_is_the_published_recursion(x64):
    X = spectrogram(2, n_frames=12)
    W, V = np.tile(np.eye(2, dtype=complex), (9, 1, 1)), np.tile(1e-3 * np.eye(2), (2, 9, 1, 1))
    state = W.transpose(1, 2, 0).copy(), V.transpose(0, 2, 3, 1)
    for x in X.T:
        norms = np.linalg.norm(np.einsum("fnm,fm->nf", W, x), axis=1)
        V = 0.99 * V + 0.01 * np.einsum("fm,fk,n->nfmk", x, x.conj(), 1 / norms)
        for n in range(2):
            w = np.linalg.inv(W @ V[n])[..., n]
            W[:, n] = w.conj() / np.sqrt(np.einsum("fm,fmk,fk->f", w.conj(), V[n], w))[:, None]
        state = jax.jit(stream.step)(*state, x.T)
    assert_close(state[0], W.transpose(1, 2, 0), 1e-9)


@pytest.mark.parametrize("method", [None, "online-auxiva"])
def test_both_sides_of_a_call_are_kept(method):
    live = jaxbss.online(2, RATE, method=method)
    x = heard(halved(jaxbss.demo_recording().dry[:, None] * np.eye(2)[..., None]), 30)
    y = pushed(x, live=live)[1][:, 4 * RATE + live.delay :]
    truth = x[:, 4 * RATE :][:, : y.shape[1]]
    assert (truth @ y.T / (truth**2).sum(1, keepdims=True)).max(1) == pytest.approx(1, abs=0.3)


def test_the_textbook_method_separates_less_well():
    images, x, _, ours = settled()
    live = jaxbss.online(2, RATE, method="online-auxiva")
    y = pushed(x, pushed(x, live=live)[0], live)[1]  # it needs longer to settle
    assert 1 < gain_in(images, y, 4, 7.9) < gain_in(images, ours, 4, 7.9)


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100, 96_000])
@pytest.mark.parametrize("latency", [0.008, 0.016, 0.128, 1])
def test_block_and_delay_fit_the_latency(rate, latency):
    live = jaxbss.online(2, rate, latency=latency)
    assert 0 < live.block_size < live.block_size + live.delay <= latency * rate


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbss.online(1, RATE), "two microphones"),
        (lambda: jaxbss.online(9, RATE), "8"),
        (lambda: jaxbss.online(2, RATE, 3), "cannot find 3"),
        (lambda: jaxbss.online(2, RATE, latency=32), "seconds"),
        (lambda: jaxbss.online(2, 16), "kilohertz"),
        (lambda: jaxbss.online(2, RATE, ref_mic=2), "ref_mic"),
        (lambda: jaxbss.online(2, RATE, method="mnmf"), "demixing method"),
        (lambda: jaxbss.online(2, RATE, method="auto"), "demixing method"),
        (lambda: jaxbss.online(2, RATE, method=jaxbss.ilrma), "demixing method"),
        (lambda: jaxbss.online(2, RATE, method=jaxbss.ilrma(n_taps=2)), "without taps"),
        (lambda: LIVE.push(LIVE.init(), np.zeros((BLOCK, 2))), "block_size"),
        (lambda: LIVE.push(None, np.zeros((2, BLOCK))), "state"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
