from unittest import mock

import jax
import numpy as np
import pytest

import jaxbss
from experiments.network import batches, losses, scenes, training
from experiments.network.passes import Clip
from experiments.synthesis import effort, sounds
from experiments.synthesis.material import Material
from jaxbss.signal.transform import analyse
from jaxbss.talkers.network.masks import PATCH
from jaxbss.talkers.network.weights import load_weights

pytestmark = pytest.mark.xdist_group("talkers")
VOICES = list(np.int16(20_000 * jaxbss.demo_recording().dry))
HISS = np.int16(np.random.default_rng(0).normal(0, 3000, sounds.LENGTH))
MATERIAL = Material([3 * VOICES], [HISS])
SETTINGS = batches.Settings(steps=2, batch=1, pool=3, scenes=1, seed=4)


class Stop(Exception):
    pass


def test_training_carries_on_where_it_stopped(tmp_path):
    def train(settings, report):
        training.train(MATERIAL, load_weights(), tmp_path, settings, {}, report, save_every=1)
        return load_weights(tmp_path / "weights.npz")["down"]

    def stop(line):
        raise Stop

    with pytest.raises(Stop):
        train(SETTINGS, stop)
    halfway, lines = load_weights(tmp_path / "weights.npz")["down"], []
    stages = [load_weights()["down"], halfway, train(SETTINGS, lines.append)]
    assert [line.split(",")[0] for line in lines] == ["step 2"]
    assert all(0 < abs(change).max() < 0.01 for change in np.diff(np.float16(stages), axis=0))
    with pytest.raises(ValueError, match="was made with"):
        train(SETTINGS._replace(rate=1), print)


def test_the_guide_learns_through_the_beamformer_and_by_no_other_way():
    weights = load_weights()
    scene = scenes.scene(MATERIAL, weights, SETTINGS.seed, 0)
    batch = next(batches.batches(MATERIAL, lambda _: scene, SETTINGS, 0))
    (clip,) = (one for one in batch if isinstance(one, Clip))
    for end_to_end in (True, False):
        sums = jax.device_put(jax.tree.map(np.zeros_like, weights))
        slopes = training.add_gradient(sums, weights, clip, end_to_end)[0]["masks"]
        assert np.isfinite(slopes).all() and slopes[:, :PATCH].any()
        assert slopes[:, -PATCH:].any() == end_to_end


def test_lost_speech_costs_more_than_as_much_noise():
    speech = np.ones((8, 160), np.float32)
    one = losses.Example(*[speech] * 8, None)
    lost, left = (
        losses.heard_error(speech * (1 + change) ** (1 / losses.COMPRESSION), one, speech.sum(0))
        for change in (-0.2, 0.2)
    )
    assert lost - left == pytest.approx(10 * np.log10(losses.LOST), abs=0.1)


def test_short_noises_come_as_events():
    knock = np.int16(20_000 * np.sin(np.arange(800)) * np.exp(-np.arange(800) / 100))

    def noises(real):
        return [sounds.noise(np.random.default_rng(seed), VOICES, real) for seed in range(12)]

    with mock.patch.object(sounds, "_scattered", wraps=sounds._scattered) as scattered:
        noises(MATERIAL.noises)
        assert not scattered.called
        assert np.square(noises([knock])).mean(1) == pytest.approx(1, abs=0.01)
        assert scattered.called


def test_a_whisper_has_no_pitch_and_a_shout_has_a_higher_one():
    def periodicity(x):
        power = abs(analyse(x / x.std(), 1024, 256)) ** 2
        cepstra = np.fft.irfft(np.log(power + 1e-3), axis=0)[
            32:200, power.sum(0) > power.mean() * 300
        ]
        return np.median(cepstra.max(0)), np.median(32 + cepstra.argmax(0))

    x, rng = jaxbss.demo_recording().dry[1], np.random.default_rng(0)
    x = x / x.std()
    spoken, whispered, shouted = map(
        periodicity, (x, effort.whispered(x, rng), effort.shouted(x, rng))
    )
    assert whispered[0] < 0.7 * spoken[0] and shouted[1] < 0.85 * spoken[1]
