"""Saved states, lists of leaves and pickles keep their meaning. Never remake the files."""

import pickle
from functools import cache

import jax
import numpy as np
import pytest

import jaxbss
from tests.mixtures import assert_close
from tests.release.contents import PUBLIC, RECIPES, saved_recipes
from tests.release.stored import HERE, RELEASES

pytestmark = pytest.mark.usefixtures("unoptimised")
FOLDER = HERE / "stored_states"
SAVED = sorted(path.stem for path in HERE.glob("0.2.0/saved/*.npz"))


@cache
def pickled(release):
    return pickle.loads((HERE / release / "objects.pickle").read_bytes())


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
    for recipe, start in [(algo, state), pickled("0.1.0")["runs"][name]]:
        assert_close(recipe.images(recipe.step(start, X), X), images, 1e-3)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_loads_whole_and_steps_to_the_stored_images(name):
    with np.load(FOLDER / "expected.npz") as inputs, np.load(HERE / "0.2.0/expected.npz") as stored:
        X, images = inputs["X"], stored[name]
    today = saved_recipes()[name]
    algo, state = jaxbss.load(HERE / f"0.2.0/saved/{name}.npz", *[today] * (name == "demixing"))
    assert jax.tree.flatten(algo) == jax.tree.flatten(today)
    jax.tree.map(np.testing.assert_array_equal, (algo, state), pickled("0.2.0")["runs"][name])
    assert_close(algo.images(algo.step(state, X), X)[:, 0], images, 1e-3)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_recipe_is_the_one_that_its_options_give_today(release):
    for name, options, recipe in pickled(release)["recipes"]:
        assert jax.tree.flatten(recipe) == jax.tree.flatten(getattr(jaxbss, name)(**options))


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_functions_and_classes_are_todays(release):
    public = pickled(release)["public"]
    assert public == {name: PUBLIC[name] for name in public}


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_separation_opens_whole(release):
    result = pickled(release)["separation"]
    assert isinstance(result, jaxbss.Separation)
    assert result.describe() == "auxiva: 2 sources, frame 64, hop 16, 2 iterations"
    assert (result.sources.shape, result.losses, result.ref_mic) == ((2, 500), None, 0)


def test_pickled_talkers_devices_and_live_separators_open_whole():
    things = pickled("0.2.0")
    signals, background, segments, microphones, notes = things["talkers"]
    assert isinstance(things["talkers"], jaxbss.Talkers)
    assert (signals.shape, background.shape, microphones, notes) == ((2, 9), (9,), [0, 1], ())
    assert [one.talker for one in segments] == [0, 1]
    assert isinstance(things["roster"], jaxbss.talkers.Roster)
    assert things["roster"].activity.shape == (3, 95)
    assert things["synchronized"].offsets.round(2).tolist() == [0, 0.5]
    assert jax.tree.flatten(things["online"]) == jax.tree.flatten(jaxbss.online(2, 8000))
