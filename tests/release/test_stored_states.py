"""States stored as the guide shows, in format 1, keep their meaning. Never remake the files."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbss
from tests.mixtures import assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")
FOLDER = Path(__file__).with_name("stored_states")


@pytest.mark.parametrize("name", ["auxiva", "ilrma", "m_ilrma", "m_mnmf", "m_fastmnmf"])
def test_a_stored_state_steps_to_the_stored_images(name):
    with np.load(FOLDER / "expected.npz") as stored:
        X, images = stored["X"], stored[name]
    algo = getattr(jaxbss, name)(start="plain")
    layout = jax.tree.structure(jax.eval_shape(algo.init, X, jax.random.key(0)))
    with np.load(FOLDER / f"{name}.npz") as leaves:
        state = jax.tree.unflatten(layout, leaves.values())
    assert_close(algo.images(algo.step(state, X), X), images, 1e-3)
