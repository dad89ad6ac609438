"""Algorithms that are in no catalogue, and hold arrays for each bin and channel."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbss
from jaxbss.options import Options
from jaxbss.separation.plan import plan
from jaxbss.separation.preparation import prepare
from tests.mixtures import noise_bursts

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.xdist_group("own models")]
RATE, OPTIONS = 1000, {"n_fft": 32, "hop_length": 16, "n_iter": 10, "ref_mic": 0}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dictionary(jaxbss.SourceModel):
    spectra: np.ndarray  # (sources, bins)

    def variances(self, state, observed):
        spectra = self.spectra[..., None]
        return spectra * ((jnp.stack(observed.power) / spectra).mean(1, keepdims=True) + 1e-6)


def unlisted(algo):
    return dataclasses.replace(algo, name="combined")


def own_method(n_channels):
    """From the plain start, its first source is the one that is nearest to channel 0."""
    return unlisted(jaxbss.demixing(Dictionary(np.ones((n_channels, 17), "f4")), start="plain"))


def separate(x, **options):
    return jaxbss.separate(x, RATE, method=own_method(len(x)), **OPTIONS | options)


def in_blocks(x, **options):
    blocks = list(jaxbss.separate_long(x, RATE, method=own_method(2), **OPTIONS | options))
    assert len(blocks) > 1
    return np.hstack(blocks)


WAYS = {
    "plain": separate,
    "traced": lambda x, **options: jax.jit(lambda x: separate(x, **options))(x),
    "batch": lambda x, **options: jaxbss.separate_batch(
        [x], RATE, method=own_method(2), **OPTIONS | options
    )[0],
    "long": in_blocks,
}


@pytest.mark.parametrize("way", WAYS)
def test_a_faint_source_that_the_model_puts_first_stays_first_if_asked(way):
    rng, length = np.random.default_rng(0), 60_000 if way == "long" else 40_960
    sources = rng.normal(size=(2, length)) * np.repeat(rng.random((2, length // 160)), 160, 1) ** 2
    mixing = np.array([[1, 2], [0.1, 10]])
    x, truth = np.float32(mixing @ sources), mixing[0, :, None] * sources
    results = [WAYS[way](x, order="model")] + ([] if way == "traced" else [WAYS[way](x)[::-1]])
    for y in results:
        assert ((y - truth).var(1) < 0.1 * truth.var(1)).all()


def test_the_models_order_holds_where_each_source_has_its_own_channel():
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(2, 40_960)) * np.repeat(rng.random((2, 256)), 160, 1) ** 2
    x, options = np.float32([[1, 0.1], [0.1, 10]] @ sources), OPTIONS | {"ref_mic": "best"}
    for order, channels in [("model", [0, 1]), ("loudest-first", [1, 0])]:
        found = jaxbss.separate_with_details(x, RATE, method=own_method(2), order=order, **options)
        assert found.ref_mic.tolist() == channels
        assert ((found.sources - x[channels]).var(1) < 0.05 * x[channels].var(1)).all()


@pytest.mark.parametrize(
    "algo", [jaxbss.mnmf(n_basis=64), jaxbss.fastmnmf(n_basis=64), jaxbss.ilrma(n_taps=4)]
)
def test_the_parts_decide_the_plan_and_the_frame_is_the_users_at_any_rate(algo):
    options = Options(algo, n_fft=1000, hop_length=300)
    named, own = (
        plan(6, 2**18, 96_000, options._replace(method=m)) for m in (algo, unlisted(algo))
    )
    assert own == named._replace(method="combined")
    assert (own.frames, own.decimation, own.tile) == (((1000, 300),), 1, None)


@pytest.mark.parametrize(
    ("algo", "message"),
    [
        (jaxbss.auxiva(n_sources=32), "cannot find 32 sources"),
        (jaxbss.auxiva(n_taps=64), "64 taps on 9 channels"),
        (jaxbss.cacgmm(activity=np.ones((2, 8))), "separate cuts its own"),
    ],
)
def test_the_parts_decide_what_is_refused(algo, message):
    with pytest.raises(ValueError, match=message):
        plan(9, 2**16, 16_000, Options(unlisted(algo)))


def test_a_dead_channel_is_an_error_for_a_model_that_counts_on_it():
    x = np.float32(noise_bursts(3, n_samples=4096))
    x[1] = 0
    with pytest.raises(ValueError, match="channel 1 is dead, and the method is made for all 3"):
        separate(x)
    blind = Options(unlisted(jaxbss.auxiva()), **OPTIONS)
    assert prepare(x, RATE, blind).layout.live == [0, 2]


def test_a_spare_channel_that_drops_out_stays_in_a_model_that_counts_on_it():
    x = np.float32(noise_bursts(3, n_samples=4096))
    x[2, :1500] = 0
    for algo, live in [(own_method(3), [0, 1, 2]), (unlisted(jaxbss.auxiva()), [0, 1])]:
        assert prepare(x, RATE, Options(algo, 2, **OPTIONS)).layout.live == live


def test_a_stream_says_why_it_takes_no_array_for_each_bin():
    live = jaxbss.online(2, 8000, method=own_method(2))
    with pytest.raises(ValueError, match="holds no array for each bin"):
        jax.eval_shape(lambda: live.push(live.init(), np.zeros((2, live.block_size))))
