"""States stored as lists of leaves, and pickles, keep their meaning. Never remake the files."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbss
from tests.mixtures import assert_close
from tests.release.contents import PUBLIC
from tests.release.stored import STORED

pytestmark = pytest.mark.usefixtures("unoptimised")
FOLDER = Path(__file__).with_name("stored_states")
RECIPES = "auxiva ilrma t_ilrma ggd_ilrma m_ilrma mnmf m_mnmf fastmnmf m_fastmnmf demixing"


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((STORED / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", RECIPES.split())
def test_a_stored_state_steps_to_the_stored_images(name, pickled):
    with np.load(FOLDER / "expected.npz") as stored:
        X = stored["X"]
        images = stored[name] if name in stored else np.load(FOLDER / f"{name}.expected.npy")
    source = [jaxbss.auxiva(model="gauss").source] * (name == "demixing")
    algo = getattr(jaxbss, name)(*source, start="plain")
    layout = jax.tree.structure(jax.eval_shape(algo.init, X, jax.random.key(0)))
    with np.load(FOLDER / f"{name}.npz") as leaves:
        state = jax.tree.unflatten(layout, leaves.values())
    for recipe, start in [(algo, state), pickled["runs"][name]]:
        assert_close(recipe.images(recipe.step(start, X), X), images, 1e-3)


def test_a_pickled_recipe_is_the_one_that_its_options_give_today(pickled):
    for name, options, recipe in pickled["recipes"]:
        assert jax.tree.flatten(recipe) == jax.tree.flatten(getattr(jaxbss, name)(**options))


def test_pickled_functions_and_classes_are_todays(pickled):
    assert pickled["public"] == {name: PUBLIC[name] for name in pickled["public"]}


def test_a_pickled_separation_opens_whole(pickled):
    result = pickled["separation"]
    assert isinstance(result, jaxbss.Separation)
    assert result.describe() == "auxiva: 2 sources, frame 64, hop 16, 2 iterations"
    assert (result.sources.shape, result.losses, result.ref_mic) == ((2, 500), None, 0)
