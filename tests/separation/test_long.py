import pickle
import subprocess
import sys
import tracemalloc
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import fftconvolve, resample_poly

import jaxbss
from jaxbss.options import Options
from jaxbss.separation.long.blocks import separate_blocks
from jaxbss.separation.long.tracking import Setup, Tracker
from jaxbss.separation.plan import METHODS, Tiling, block_length, plan
from jaxbss.signal.frames import padded_length
from jaxbss.signal.readers import InMemory

RATE = 4000
CHEAP = {
    "method": jaxbss.auxiva(model="gauss", start="separated"),
    "n_iter": 10,
    "n_fft": 256,
    "hop_length": 128,
}
# Each talker's delay at each microphone, in samples.
HERE, MOVED = [(4, 6, 8), (6, 4, 2)], [(7, 4, 1), (4, 5, 6)]


@cache
def voices():
    dry = resample_poly(jaxbss.demo_recording().dry, 1, 4, axis=1)
    return 0.05 * dry / dry.std(1, keepdims=True)


def scene(*script, delays=HERE, n_channels=2, seed=0):
    """Images for a script of (who speaks, seconds), such as ("ab", 20), in random phrases."""
    rng, phrase = np.random.default_rng(seed), 2 * RATE
    speaking = [who for who, seconds in script for _ in range(seconds // 2)]
    dry = np.zeros((2, len(speaking), phrase))
    for talker, name in enumerate("ab"):
        for index in np.flatnonzero([name in who for who in speaking]):
            dry[talker, index] = np.roll(voices()[talker], rng.integers(8 * RATE))[:phrase]
    echoes = np.random.default_rng(np.ravel(delays)).standard_normal((2, n_channels, 60))
    responses = 0.06 * echoes * np.exp(-np.arange(60) / 15)
    for talker, channel in np.ndindex(2, n_channels):
        responses[talker, channel, delays[talker][channel]] += 1
    images = fftconvolve(dry.reshape(2, 1, -1), responses, axes=-1)[..., : dry[0].size]
    return np.where(abs(images) < 1e-12, 0, images).astype(np.float32)


def blocks_of(x, **options):
    return separate_blocks(InMemory(x, RATE), Options(**CHEAP | options))


def separated(x, **options):
    return np.concatenate(list(jaxbss.separate_long(x, RATE, **CHEAP | options)), axis=-1)


def worst_sdr(images, sources, seconds=4):
    """Over all windows with speech, in the one order that suits the whole recording best."""

    def energy(x):
        return (x[:, : x.shape[1] // step * step].reshape(2, -1, step) ** 2).sum((0, 2))

    step = seconds * RATE
    errors = min((energy(images - y) for y in (sources, sources[::-1])), key=np.sum)
    speech = energy(images) > 0.1 * energy(images).mean()
    return 10 * np.log10((energy(images)[speech] / errors[speech]).min())


SCRIPTS = {
    "turns": [("a", 6), ("b", 4), ("ab", 4), ("b", 10), ("a", 4)] * 4,
    "silence longer than a block": [("ab", 20), ("", 72), ("b", 8), ("a", 8)],
    "solos longer than a block": [("ab", 12), ("a", 68), ("b", 68), ("a", 8)],
    "one talker first": [("a", 68), ("b", 40), ("ab", 12)],
    "silence first, and never together": [("", 44), ("b", 40), ("", 40), ("a", 20), ("b", 8)],
}


@pytest.mark.parametrize("noise", [0, 3e-4])
@pytest.mark.parametrize("script", SCRIPTS)
def test_each_talker_stays_in_one_output(script, noise):
    images = scene(*SCRIPTS[script])
    x = images.sum(0) + noise * np.random.default_rng(0).standard_normal(images.shape[1:], "f4")
    sources = separated(x)
    np.testing.assert_allclose(sources.sum(0), x[0], atol=1e-6)
    assert worst_sdr(images[:, 0], sources) > 12


@pytest.mark.parametrize("level", [1e-12, 1e12])
def test_level_and_offset_do_not_matter(level):
    images = scene(*SCRIPTS["one talker first"])
    sources = separated((images.sum(0) + 0.3) * np.float32(level)) / level
    assert worst_sdr(images[:, 0], sources - 0.15) > 12


@pytest.mark.parametrize("after", ["ab", "a", "b"])
def test_a_moved_microphone_is_followed(after):
    before = scene(("ab", 48))
    images = np.concatenate([before, scene((after, 40), ("ab", 32), delays=MOVED, seed=1)], -1)
    sources = separated(images.sum(0))
    away_from_the_move = np.r_[: 46 * RATE, 50 * RATE : 120 * RATE]
    assert worst_sdr(images[:, 0, away_from_the_move], sources[:, away_from_the_move]) > 10


@pytest.mark.parametrize(
    ("channel", "start", "stop"), [(0, 40, 112), (1, 40, 112), (0, 0, 72), (1, 0, 72), (1, 48, 56)]
)
def test_a_dropout_keeps_the_order(channel, start, stop):
    images = scene(("ab", 152))
    x = images.sum(0)
    x[channel, start * RATE : stop * RATE] = 0
    with pytest.warns(match="barely hears") if channel == 0 else nullcontext():
        sources = separated(x, ref_mic=0)
    np.testing.assert_allclose(sources.sum(0), x[0], atol=1e-6)
    away = np.r_[: max(start - 4, 0) * RATE, (stop + 32) * RATE : 152 * RATE]
    assert worst_sdr(images[:, 0, away], sources[:, away]) > 10


@pytest.mark.parametrize("hiss", [0, 0.5])
def test_a_channel_dead_throughout_is_reported_once_and_replaced(hiss):
    images = scene(("ab", 60))
    dead = np.random.default_rng(0).normal(0, hiss, images.shape[-1]).astype(np.float32)
    blocks = list(blocks_of(np.vstack([dead, images.sum(0)]), n_sources=2))
    (note,) = (note for block in blocks for note in block.details.notes)
    assert "channel 1 is the reference" in note.message
    sources = np.hstack([block.sources for block in blocks])
    assert worst_sdr(images[:, 0], sources) > 12


def test_a_silent_recording_is_reported_once():
    blocks = list(blocks_of(np.zeros((2, 60 * RATE), np.float32)))
    assert [note.kind for block in blocks for note in block.details.notes] == ["silent"]
    sources = np.hstack([block.sources for block in blocks])
    assert sources.shape == (2, 60 * RATE) and not sources.any()


def test_every_microphone_is_kept_in_order_when_one_of_three_drops_out(monkeypatch):
    rng, inputs = np.random.default_rng(0), []

    def by_bands(x):
        low = np.fft.irfft(np.fft.rfft(x) * (np.fft.rfftfreq(x.shape[-1]) < 0.1))
        return np.stack([low, x - low])

    def in_any_order(x, *_, **__):
        inputs.append(x)
        return SimpleNamespace(sources=rng.permutation(by_bands(x)), ref_mic=None)

    monkeypatch.setattr("jaxbss.separation.whole.separate_whole", in_any_order)
    x = scene(("ab", 240), n_channels=3).sum(0)
    x[2, 50 * RATE :] = 0
    sources = separated(x, n_sources=2, ref_mic=None)
    np.testing.assert_allclose(sources.sum(0), x, atol=1e-6)
    assert worst_sdr(by_bands(x)[:, 1], sources[:, 1]) > 25
    # The anchor loses the channel too, so that the method works with the other two.
    assert inputs[-1].any(1).tolist() == [True, True, False]


def test_sources_are_heard_at_the_reference():
    images = scene(("ab", 60))
    assert worst_sdr(images[:, 1], separated(images.sum(0), ref_mic=1)) > 12


@pytest.mark.parametrize("ref_mic", ["auto", "best"])
def test_each_talker_of_a_call_is_kept_at_their_own_track_even_if_one_joins_late(ref_mic):
    tracks = scene(("a", 52), ("ab", 20), ("b", 28))[:, 0]
    x = np.float32([[1, 0.01], [0.01, 1]]) @ tracks
    with pytest.warns(jaxbss.SeparationWarning, match='ref_mic="best"') as caught:
        separated(x, ref_mic=0)
    assert len(caught) == 1
    blocks = list(blocks_of(x, ref_mic=ref_mic))
    assert len(blocks) > 2 and len({tuple(block.details.ref_mic) for block in blocks}) == 1
    assert worst_sdr(tracks, np.hstack([block.sources for block in blocks])) > 20


def test_the_best_microphone_is_left_while_it_drops_out():
    images = scene(("ab", 120), n_channels=3)
    x = images.sum(0)
    first = next(blocks_of(x, n_sources=2, ref_mic="best")).details.ref_mic[0]
    x[first, 50 * RATE :] = 0
    *_, last = blocks_of(x, n_sources=2, ref_mic="best")
    assert first not in last.details.ref_mic
    heard = images[:, last.details.ref_mic, -last.sources.shape[1] :]
    assert max(worst_sdr(h[[0, 1], [0, 1]], last.sources) for h in (heard, heard[::-1])) > 10


def test_blocks_that_come_once_give_what_their_array_does():
    x = np.uint16(scene(("ab", 60)).sum(0) * 20_000 + 2**15)
    parts = iter(np.split(x, [70_001, 70_002, 70_002, 200_000], axis=1))
    np.testing.assert_array_equal(separated(parts), separated(x))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([], "no samples"),
        (4000, "the recording goes first"),
        ([np.ones(9000)], r"block 0 is \(9000,\)"),
        ([np.ones((9000, 2))], "transpose"),
        (np.ones((9000, 2)), "transpose"),
        ([np.ones((2, 9000)), np.ones((3, 9000))], r"\(2, samples\), but block 1"),
        ([np.ones((2, 200_000)), np.full((2, 9), np.nan)], r"sample 200000 \(50.000 s\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_blocks_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        separated(x)


def test_a_step_of_the_tracker_changes_nothing_that_it_is_given():
    images, tiling = scene(("ab", 20)), Tiling.of(20 * RATE, 2)
    x, sources = images.sum(0), images[:, 0]
    tracker = Tracker.of(Setup(tiling, RATE, x.var(), (0, 1)), x, sources)
    arguments = (x, sources[::-1], sources[:, tiling.anchor :][:, : tiling.fade])
    before = pickle.dumps((tracker, arguments))
    later, order = tracker.follow(*arguments)
    assert pickle.dumps((tracker, arguments)) == before
    assert order.tolist() == [1, 0] and (later.profiles.counts > tracker.profiles.counts).all()


def test_a_short_recording_is_one_block_equal_to_separate():
    x = scene(("ab", 40)).sum(0)
    (block,) = blocks_of(x)
    np.testing.assert_array_equal(block.sources, jaxbss.separate(x, RATE, **CHEAP))


@pytest.fixture
def shapes(monkeypatch):
    """Separate by gains that differ from call to call, and list the shapes that were given."""
    seen, rng = [], np.random.default_rng(0)

    def by_gains(x, sample_rate, options, with_losses, progress, keep_length):
        ref_mic, n_sources = options.ref_mic, options.n_sources or 2
        seen.append(x.shape)
        if progress:
            progress(1.0)
        gains = rng.dirichlet(np.ones(n_sources)).astype(x.dtype)
        return SimpleNamespace(sources=np.outer(gains, x[ref_mic]), ref_mic=ref_mic)

    monkeypatch.setattr("jaxbss.separation.whole.separate_whole", by_gains)
    return seen


def hum(start, stop):
    return np.sin(np.outer([0.02, 0.03], np.arange(start, stop))).cumsum(0).astype(np.float32)


@pytest.mark.parametrize("n_sources", [1, 2, 5, 32])
@pytest.mark.parametrize("n_samples", [163_841, 258_049])
def test_blocks_of_one_shape_tile_the_recording_without_clicks(shapes, n_samples, n_sources):
    x, done = hum(0, n_samples), []
    sources = separated(x, method="mnmf", n_sources=n_sources, progress=done.append)
    np.testing.assert_allclose(sources.sum(0), x[0], atol=1e-5)
    assert abs(np.diff(sources)).max() < 1.1 * abs(np.diff(x[0])).max()
    assert len(shapes) > 1 and len(set(shapes)) == 1
    assert done == sorted(set(done)) and done[-1] == 1


def test_memory_does_not_grow_and_work_grows_in_proportion(shapes):
    def peak_bytes(minutes):
        shapes.clear()
        tracemalloc.start()
        try:
            source = SimpleNamespace(
                n_channels=2, n_samples=minutes * 60 * RATE, sample_rate=RATE, read=hum
            )
            for _ in separate_blocks(source, Options()):
                pass
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    short, long = peak_bytes(2), peak_bytes(8)
    assert long < 1.2 * short
    assert sum(length for _, length in shapes) < 1.4 * 8 * 60 * RATE


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n_channels", "rate"), [(2, 48_000), (8, 48_000), (4, 96_000), (2, 100)])
def test_a_block_of_a_day_long_recording_is_small_and_needs_no_padding(method, n_channels, rate):
    length = block_length(n_channels, 86_400 * rate, rate, Options(method))
    assert length == padded_length(length) >= 8 * rate
    assert plan(n_channels, length, rate, Options(method)).memory <= 2**32


def test_a_block_holds_many_frames_of_the_length_chosen():
    assert block_length(2, 10**9, 8000, Options(n_fft=2**17)) >= 16 * 2**17


def test_half_a_minute_is_one_block_and_finding_that_out_needs_no_jax():
    code = (
        "import sys; from jaxbss.separation.plan import block_length;"
        "from jaxbss.options import Options;"
        "print(block_length(2, 30 * 48_000, 48_000, Options()), 'jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1440000 False\n"
