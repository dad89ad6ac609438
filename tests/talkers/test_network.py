import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbss
from jaxbss.talkers.network.bands import microphone_cues
from jaxbss.talkers.network.masks import shapes, speech_masks
from jaxbss.talkers.network.weights import FORMAT_1, SHIPPED, load_weights, save_weights
from tests.mixtures import assert_close, gain

RELEASE = Path(__file__).parents[1] / "release"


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


def test_the_weights_are_small_and_say_what_they_learnt_from(tmp_path):
    assert SHIPPED.stat().st_size < 4e6
    data = json.loads(str(np.load(SHIPPED)["header"]))["settings"]["data"]
    assert [len(folder["files"]) for folder in (*data["speech"], data["noise"])] == [87, 250, 102]
    save_weights(tmp_path / "again.npz", load_weights(), {})
    jax.tree.map(
        np.testing.assert_array_equal, load_weights(tmp_path / "again.npz"), load_weights()
    )


@pytest.mark.parametrize(("version", "layout"), [(1, FORMAT_1), (2, shapes()), (3, shapes())])
def test_a_file_of_each_format_loads_whole(version, layout):
    stored = jaxbss.SpeechModel(16_000, RELEASE / f"weights_format_{version}.npz").weights
    assert {name: one.shape for name, one in stored.items()} == shapes()
    assert all(2 * stored[name].sum() == np.prod(shape) for name, shape in layout.items())


def test_weights_of_format_1_give_the_masks_that_they_gave_and_have_a_gradient():
    rng = np.random.default_rng(0)
    old = {name: rng.normal(0, 0.06, FORMAT_1[name]).astype("f") for name in sorted(FORMAT_1)}
    heard, rest = map(power, jaxbss.demo_recording().dry[:, :40_000])

    def masks_of(old, *powers):
        return speech_masks(jaxbss.SpeechModel(16_000, old).weights, *powers)

    masks = masks_of(old, heard, rest)
    assert_close(np.stack(masks[:3])[:, ::37, ::29], np.load(RELEASE / "masks_format_1.npy"), 1e-4)
    slopes = jax.eval_shape(jax.grad(lambda old: masks_of(old, heard).speech.sum()), old)
    assert {name: one.shape for name, one in slopes.items()} == FORMAT_1


def test_a_sound_from_a_new_direction_is_coherent_at_any_level():
    x = np.random.default_rng(0).normal(size=(4, 64_000))
    x[:3, 30_000:34_000] += 3 * x[3, 30_000:34_000]
    X = np.asarray(jaxbss.stft(np.float32(x[:3]), 1024, 256))
    cues = microphone_cues(X)
    during, before = cues[:, :, 122:132].mean((1, 2)), cues[:, :, 10:110].mean((1, 2))
    assert during[1] > before[1] + 1 and abs(before[1]) < 0.3 and not cues[2:].any()
    assert_close(microphone_cues(1e6 * X), cues, 1e-2)
    assert np.isfinite(microphone_cues(X * np.float32([1, 0, 1])[:, None, None])).all()
    assert microphone_cues(X[:1]) is None


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({}, "holds no speech network"),
        ({"header": json.dumps({"format": 4})}, "upgrade"),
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
