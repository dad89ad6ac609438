import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbss
from jaxbss.source.network import layers
from jaxbss.source.network.masks import speech_masks
from jaxbss.source.network.weights import SHIPPED, load_weights, save_weights
from tests.mixtures import assert_close, gain


def power(x):
    return abs(np.asarray(jaxbss.stft(np.float32(x), 1024, 256))) ** 2


def test_the_masks_keep_speech_and_drop_noise_at_any_level():
    speech = np.pad(jaxbss.demo_recording().dry[0, :64_000], (0, 32_000))
    noise = np.random.default_rng(0).normal(0, speech.std(), len(speech))
    masks = speech_masks(load_weights(), power(speech + noise))
    kept = [(masks.speech * power(x)).sum() / power(x).sum() for x in (speech, noise)]
    assert kept[0] > 0.8 and kept[1] < 0.2
    assert masks.presence[:250].mean() > 0.7
    assert jaxbss.talkers.timeline(masks.presence[None, 1::2])[-1].end == pytest.approx(4, abs=0.2)
    assert_close(speech_masks(load_weights(), 1e12 * power(speech + noise))[0], masks[0], 1e-3)


def test_the_weights_are_small_and_a_file_of_format_1_loads(tmp_path):
    assert SHIPPED.stat().st_size < 2e6
    stored = load_weights(Path(__file__).parents[1] / "release/weights_format_1.npz")
    assert {name: one.shape for name, one in stored.items()} == layers.shapes()
    assert all((one == 0.5).all() for one in stored.values())
    save_weights(tmp_path / "again.npz", load_weights(), {})
    jax.tree.map(
        np.testing.assert_array_equal, load_weights(tmp_path / "again.npz"), load_weights()
    )


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({}, "holds no speech network"),
        ({"header": json.dumps({"format": 2})}, "upgrade"),
        ({"header": json.dumps({"format": 1})}, "another layout"),
    ],
)
def test_another_file_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "other.npz", x=np.ones(1), **arrays)
    with pytest.raises(ValueError, match=message):
        load_weights(tmp_path / "other.npz")


def test_as_a_source_model_it_separates_and_its_weights_have_a_gradient():
    images = jaxbss.demo_recording().images[..., :46_000]
    X = jaxbss.stft(images.sum(0), 2048, 1024)

    def separated(model, n_iter, start="whitened"):
        algo = jaxbss.demixing(model, start=start)
        state = jaxbss.run(algo, algo.init(X, jax.random.key(0)), X, n_iter)
        return jaxbss.istft(algo.images(state, X)[:, 0], 2048, 1024, length=46_000)

    model = jaxbss.SpeechModel(16_000)
    assert gain(images, separated(model, 15, "separated")) > 5
    slopes = jax.jit(jax.grad(lambda model: (separated(model, 1)[0] ** 2).sum()))(model)
    assert all(np.isfinite(one).all() for one in slopes.weights.values())
    assert abs(slopes.weights["trunk0"]).max() > 0


def test_it_refuses_a_frame_that_it_cannot_hear_speech_in():
    with pytest.raises(ValueError, match="needs frames of"):
        jaxbss.demixing(jaxbss.SpeechModel(16_000)).init(
            np.ones((2, 33, 50), "c8"), jax.random.key(0)
        )
