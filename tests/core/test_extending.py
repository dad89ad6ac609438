"""A new model takes one new file and one catalogue entry. This file is that file, twice over."""

import dataclasses
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxbss.kernels.planes import stack

import jaxbss
from jaxbss import catalogue
from jaxbss.catalogue import COMMON, Method, checked_settings, positive
from jaxbss.core import recipes as assembly
from jaxbss.kernels import small
from jaxbss.kernels.numerics import abs2
from jaxbss.kernels.pytree import pytree
from jaxbss.observation import Observation
from jaxbss.spatial.demixing import Demixing
from jaxbss.spatial.model import SpatialModel, image_power
from tests.mixtures import assert_close, noise_bursts, spectrogram

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, X = jax.random.key(0), spectrogram().astype(np.complex64)


class Gains(NamedTuple):
    gain: jax.Array  # (sources, channels, bins)


@pytree
class Panning(SpatialModel):
    """Each source has a level in each whitened channel, and no phase."""

    state_type = Gains

    def init(self, axes, inverse_axes, n_sources):
        own = jnp.eye(n_sources, len(axes))[..., None]
        return Gains(own + jnp.full((1, 1, axes.shape[-1]), 0.1))

    def from_images(self, images, mixture):
        return Gains(abs2(images).mean(-1) + 1e-3), image_power(images, mixture)

    def _parts(self, state, variances):
        return state.gain[..., None] * stack(variances)[:, None]

    def _slopes(self, state, mixture, variances):
        b = 1 / self._parts(state, variances).sum(0)
        return abs2(mixture.whitened) * b**2, b

    def observe(self, state, mixture, n_sources):
        def slopes(variances):
            pair = self._slopes(state, mixture, variances)
            return [jnp.einsum("nmf,mft->nft", state.gain, slope) for slope in pair]

        return mixture.observation(n_sources)._replace(slopes=slopes)

    def update(self, state, mixture, variances):
        counted = stack(variances) * mixture.support.frames[None, None]
        pair = self._slopes(state, mixture, variances)
        a, b = (jnp.einsum("nft,mft->nmf", counted, slope) for slope in pair)
        return Gains(state.gain * jnp.sqrt(a / b))

    def loss(self, state, mixture, variances):
        model = self._parts(state, variances).sum(0)
        return mixture.support.sum((abs2(mixture.whitened) / model + jnp.log(model)).sum(0))

    def images(self, state, mixture, variances, rows, n_sources):
        parts = self._parts(state, variances)
        masked = parts / parts.sum(0, keepdims=True) * mixture.heard[None]
        return jnp.stack([small.apply(rows, image) for image in masked])

    def gains(self, state, rows):
        return jnp.einsum("rmf,nmf->nrf", abs2(rows), state.gain)


def panned(*, n_sources=None, start="plain"):
    settings = checked_settings("panned", locals())
    return assembly.join("panned", Panning(), jaxbss.ilrma(n_basis=2).source, settings)


@pytree
class Envelope(jaxbss.SourceModel):
    """A variance per frame, which moves towards the frame's power."""

    rate: float

    def init(self, observed, key):
        return jnp.ones_like(observed.frame_power)

    def update(self, state, observed: Observation):
        return state + self.rate * (observed.frame_power + 1e-6 - state)

    def variances(self, state, observed):
        return state[:, None]


def smooth(*, rate=0.5, n_sources=None, start="plain"):
    settings = checked_settings("smooth", locals())
    return assembly.join("smooth", Demixing(), Envelope(rate), settings)


ENTRIES = {
    "panned": (Method(COMMON, home=__name__), "start=Whitened"),
    "smooth": (Method(COMMON | {"rate": positive(most=1)}, True, home=__name__), "rate=0.25"),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_a_file_and_an_entry_make_a_method(name, monkeypatch, tmp_path):
    assert __name__ in sys.modules
    monkeypatch.setitem(catalogue.CATALOGUE, name, ENTRIES[name][0])
    x = noise_bursts().astype(np.float32)
    found = jaxbss.separate_with_details(x, 250, method=name, n_fft=16, n_iter=5, with_losses=True)
    assert_close(found.sources.sum(0), x[0], 1e-4)
    assert (np.diff(found.losses) < 0).all()

    algo = assembly.build(name, **catalogue.parse_settings(name, [ENTRIES[name][1]]))
    assert algo != assembly.build(name)
    state = algo.init(X, KEY)
    jaxbss.save(tmp_path / "state", algo, state)
    loaded_algo, loaded = jaxbss.load(tmp_path / "state")
    assert loaded_algo == algo
    jax.tree.map(np.testing.assert_array_equal, loaded, state)


def test_your_own_model_refuses_the_states_that_nmf_would():
    algo = jaxbss.demixing(Envelope(0.5))
    state = algo.init(X, KEY)
    foreign = [state._replace(source=None), state._replace(source=(state.source,) * 2)]
    for wrong, spectrum in [(state, X[..., :30]), *((other, X) for other in foreign)]:
        for call in (algo.step, algo.images, lambda *given: jaxbss.run(algo, *given)):
            with pytest.raises(ValueError, match=r"Envelope would not make.*init_from"):
                call(wrong, spectrum)


def test_your_own_model_is_saved_as_arrays_and_loaded_into_its_like(tmp_path):
    algo, path = jaxbss.demixing(Envelope(0.25)), tmp_path / "state"
    state = algo.init(X, KEY)
    jaxbss.save(path, algo, state)
    loaded_algo, loaded = jaxbss.load(path, jaxbss.demixing(Envelope(1.0)))
    assert loaded_algo == algo
    jax.tree.map(np.testing.assert_array_equal, loaded, state)
    with pytest.raises(ValueError, match=r"model of your own.*load\(path, algo\)"):
        jaxbss.load(path)
    with pytest.raises(ValueError, match="not of the recipe given"):
        jaxbss.load(path, jaxbss.demixing(Envelope(1.0), update="iss"))

    # A published recipe with a part replaced must not come back as the published one.
    jaxbss.save(path, dataclasses.replace(jaxbss.auxiva(), source=algo.source), state)
    with pytest.raises(ValueError, match="model of your own"):
        jaxbss.load(path)
