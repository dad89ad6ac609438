import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbss.observation import Support
from jaxbss.spatial.permutation import align, group, reorder

pytestmark = pytest.mark.usefixtures("unoptimised")
BINS, FRAMES = 60, 150
SUPPORT = Support(jnp.ones(BINS), jnp.ones(FRAMES))


def activity(n_sources, rng):
    swell = rng.random((n_sources, 1, FRAMES)) ** 4
    return np.float32(swell * rng.uniform(0.5, 1, (n_sources, BINS, FRAMES)))


def test_align_undoes_a_shuffle_of_every_bin():
    rng = np.random.default_rng(0)
    power = activity(3, rng)
    shuffle = rng.permuted(np.tile(np.arange(3)[:, None], BINS), axis=0)
    order = jax.jit(align)(reorder(power / power.sum(0), shuffle), SUPPORT)
    restored = np.asarray(reorder(shuffle, order))
    assert (restored == restored[:, :1]).all()


def test_echoes_join_their_source_even_when_louder_than_the_other_source():
    power = activity(2, np.random.default_rng(0))
    outputs = np.stack([0.3 * power[0], power[0], 0.01 * power[1], 0.1 * power[1]])
    owners = jax.jit(group, static_argnums=2)(outputs, SUPPORT, 2).argmax(0)
    assert (owners == np.array([0, 0, 1, 1])[:, None]).all()
