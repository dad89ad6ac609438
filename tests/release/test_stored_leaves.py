"""The lists of leaves that version 0.1 stored open through `load`, and go on as they did."""

import jax
import numpy as np
import pytest

import jaxbss
from tests.mixtures import assert_close
from tests.release.contents import RECIPES
from tests.release.stored import HERE

pytestmark = pytest.mark.usefixtures("unoptimised")
FOLDER = HERE / "stored_states"
WITH_PRIOR = ["m_ilrma", "m_mnmf", "m_fastmnmf"]


def leaves_of(name):
    with np.load(FOLDER / f"{name}.npz") as leaves:
        return list(leaves.values())


@pytest.mark.parametrize("name", [name for name in RECIPES.split() if name not in WITH_PRIOR])
def test_stored_leaves_load_as_they_are(name):
    source = [jaxbss.auxiva(model="gauss").source] * (name == "demixing")
    _, state = jaxbss.load(FOLDER / f"{name}.npz", getattr(jaxbss, name)(*source))
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(state), leaves_of(name))


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_stored_leaves_with_the_prior_load_and_step_to_the_stored_images(name, tmp_path):
    algo, state = jaxbss.load(FOLDER / f"{name}.npz", getattr(jaxbss, name)(start="plain"))
    with np.load(FOLDER / "expected.npz") as stored:
        X, images = stored["X"], stored[name]
    assert_close(algo.images(algo.step(state, X), X), images, 1e-3)

    # The guide's other way to open it gives a state that can be saved too.
    unflattened = jax.tree.unflatten(jax.tree.structure(state), leaves_of(name))
    jaxbss.save(tmp_path / "again.npz", algo, unflattened)
    jax.tree.map(np.testing.assert_array_equal, jaxbss.load(tmp_path / "again.npz", algo)[1], state)


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_the_priors_weight_stays_fixed_with_fewer_frames_than_bins(name, tmp_path):
    *others, activation, weight = leaves_of(name)
    np.savez(tmp_path / "short.npz", *others, activation[..., :5], weight)
    algo, state = jaxbss.load(tmp_path / "short.npz", getattr(jaxbss, name)())
    assert state.source.activation.shape[-1] == 5
    cooled = algo.source.prior.update(jaxbss.source.Factors(*[None] * 3, state.source.unit_weight))
    np.testing.assert_array_equal(cooled, np.stack([weight, weight, 0 * weight], -1))
