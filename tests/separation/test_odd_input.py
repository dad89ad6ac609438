"""Recordings that break other tools, through every method, in float32."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

import jaxbss
from jaxbss import SeparationWarning
from jaxbss.options import Options
from jaxbss.separation.plan import METHODS
from jaxbss.separation.whole import separate_whole
from tests.mixtures import RATE, assert_close, gain, talkers

# One shape for all, so that each method compiles once.
SOUND = 3 * 2**14
IMAGES = talkers()[..., :SOUND]
MIXTURE = IMAGES.sum(0)


@pytest.fixture(
    scope="module", params=[pytest.param(m, marks=pytest.mark.xdist_group(m)) for m in METHODS]
)
def options(request):
    n_iter = 10 if "mnmf" in request.param or request.param == "auto" else 60
    yield {"method": request.param, "n_fft": 1024, "n_iter": n_iter}
    jax.clear_caches()


@pytest.fixture
def separate(options):
    return lambda x: np.asarray(jaxbss.separate(x, RATE, **options))


def test_outputs_are_apart_loudest_first_and_add_up(separate):
    y = separate(MIXTURE)
    assert gain(IMAGES, y) > 2
    assert y[0].std() >= y[1].std()
    assert_close(y.sum(0), MIXTURE[0], 1e-4)


def test_zeros_give_zeros_and_a_warning(separate):
    with pytest.warns(SeparationWarning, match="silent"):
        assert not separate(0 * MIXTURE).any()


@pytest.mark.parametrize(("factor", "noise"), [(1, 0), (-0.3, 0), (1, 1e-7)])
def test_one_signal_in_both_channels(separate, factor, noise):
    x = np.outer([1, factor], MIXTURE[0]) + noise * np.random.default_rng(0).normal(
        size=MIXTURE.shape
    )
    with pytest.warns(SeparationWarning, match="one signal"):
        assert_close(separate(x).sum(0), x[0], 1e-3)


@pytest.mark.parametrize("dead", [0, 2])
def test_a_dead_channel_is_named_and_left_out(separate, dead):
    with pytest.warns(SeparationWarning, match=f"channel {dead} is dead"):
        y = separate(np.insert(MIXTURE, dead, 0, axis=0))
    np.testing.assert_array_equal(y, [*separate(MIXTURE), 0 * MIXTURE[0]])


def test_an_empty_band(separate):
    images = resample_poly(
        resample_poly(IMAGES, 1, 3, axis=-1), 3, 1, axis=-1, window=("kaiser", 14)
    )
    assert gain(images, separate(images.sum(0))) > 2


@pytest.mark.parametrize("held", [0, 2**-12])
@pytest.mark.parametrize("places", [[0], [SOUND // 2], [SOUND], [0, 9000, 30_000, SOUND]], ids=str)
def test_digital_silence_anywhere_changes_nothing(separate, places, held):
    at = np.repeat(places, 2 * RATE)
    expected = np.insert(separate(MIXTURE), at, held / 2, axis=1)
    assert_close(separate(np.insert(MIXTURE, at, held, axis=1)), expected, 1e-6)


def test_levels_and_integer_types(separate):
    pcm = np.round(MIXTURE * 32768).astype(np.int16)
    expected = separate(pcm / np.float32(32768))
    assert_close(separate(pcm) / 32768, expected, 1e-6)
    assert_close(separate(pcm.astype(np.int32) << 16) / 2**31, expected, 1e-6)
    assert_close(separate(pcm * np.float32(1e-8 / 32768)) * 1e8, expected, 0.01)


def test_one_source_separated_again(separate):
    assert_close(separate(IMAGES[0]).sum(0), IMAGES[0, 0], 1e-3)


def test_offset_clipping_and_unequal_gains(separate):
    assert gain(IMAGES, separate(MIXTURE * np.float32([[1], [10**-1.5]]))) > 2
    # Two excerpts, since on one AuxIVA can settle with its upper and lower bins in opposite orders.
    excerpts = IMAGES, talkers()[..., -SOUND:]
    limit = 4 * MIXTURE.std()
    assert np.mean([gain(e, separate(e.sum(0).clip(-limit, limit))) for e in excerpts]) > 2
    y = separate(MIXTURE + np.float32([[0.3], [-0.1]]))
    assert gain(IMAGES, y - y.mean(1, keepdims=True)) > 2


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    signal=st.sampled_from(["speech", "tone", "clicks", "constant"]),
    level=st.floats(-25, 25),
    second=st.sampled_from([0, 1e-9, 1e-4, 1]),
    sound=st.integers(1, SOUND),
)
def test_any_level_rank_and_silence_gives_finite_outputs_that_add_up(
    options, signal, level, second, sound
):
    time = np.arange(SOUND)
    sources = {
        "speech": IMAGES[:, 0],
        "tone": np.sin(np.outer([np.pi / 4, 0.3], time)),
        "clicks": time % np.array([[3001], [4096]]) == 0,
        "constant": np.ones((2, len(time))),
    }[signal]
    x = np.float32([[1, 0.5 * second], [0.7, -second]] @ (sources * (time < sound)) * 10**level)
    # At its full length, as under `jit`: each length of the sound would compile anew.
    y = separate_whole(x, RATE, Options(**options), keep_length=True).sources
    assert_close(y.sum(0), x[0], 2e-3)
