"""Saved states, lists of leaves and weights keep their meaning. Never remake the files."""

import jax
import numpy as np
import pytest

import jaxbss
from jaxbss.talkers.voice.embedding import load_voice_weights
from tests.mixtures import assert_close
from tests.release.contents import RECIPES, saved_recipes
from tests.release.stored import HERE

pytestmark = pytest.mark.usefixtures("unoptimised")
FOLDER = HERE / "stored_states"
SAVED = sorted((path.stem, path.parts[-3]) for path in HERE.glob("*/saved/*.npz"))


@pytest.mark.parametrize("name", RECIPES.split())
def test_a_stored_state_steps_to_the_stored_images(name):
    with np.load(FOLDER / "expected.npz") as stored:
        X = stored["X"]
        images = stored[name] if name in stored else np.load(FOLDER / f"{name}.expected.npy")
    source = [jaxbss.auxiva(model="gauss").source] * (name == "demixing")
    algo = getattr(jaxbss, name)(*source, start="plain")
    layout = jax.tree.structure(jax.eval_shape(algo.init, X, jax.random.key(0)))
    with np.load(FOLDER / f"{name}.npz") as leaves:
        state = jax.tree.unflatten(layout, leaves.values())
    assert_close(algo.images(algo.step(state, X), X), images, 1e-3)


@pytest.mark.parametrize(("name", "release"), SAVED)
def test_a_saved_file_loads_whole_and_steps_to_the_stored_images(name, release):
    path, today = HERE / release / f"saved/{name}.npz", saved_recipes()[name]
    with (
        np.load(FOLDER / "expected.npz") as given,
        np.load(HERE / release / "expected.npz") as made,
    ):
        X, images = given["X"], made[name]
    algo, state = jaxbss.load(path, *[today] * (name == "demixing"))
    assert jax.tree.flatten(algo) == jax.tree.flatten(today)
    with np.load(path) as members:
        arrays = [members[key] for key in members if key.startswith("state.")]
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(state), arrays)
    assert_close(algo.images(algo.step(state, X), X)[:, 0], images, 1e-3)


def test_stored_weights_of_the_voice_model_give_the_stored_vector():
    weights = load_voice_weights(HERE / "0.3.0/voice.npz")
    vector = jaxbss.embed_voice(jaxbss.demo_recording().dry[0], 16_000, weights)
    assert_close(vector, np.load(HERE / "0.3.0/voice.expected.npy"), 1e-3)


def test_a_stored_state_of_combined_parts_loads_into_its_like():
    def made(nu):
        nmf = jaxbss.source.NMF(2, jaxbss.source.StudentT(nu), jaxbss.source.MinimumVolume())
        return jaxbss.combine(jaxbss.spatial.Demixing("iss"), nmf)

    algo, state = jaxbss.load(FOLDER / "combined.npz", made(1.0))
    with np.load(FOLDER / "expected.npz") as stored:
        X = stored["X"]
    assert algo.source.likelihood.nu == 5
    images = algo.images(algo.step(state, X), X)[:, 0]
    assert_close(images, np.load(FOLDER / "combined.expected.npy"), 1e-3)
