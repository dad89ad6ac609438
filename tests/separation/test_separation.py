import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbss
from jaxbss.options import Options
from jaxbss.separation import waveform
from jaxbss.separation.plan import METHODS, plan
from jaxbss.signal.frames import padded_length
from tests.mixtures import assert_close, noise_bursts

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
OPTIONS = {"method": "auxiva", "n_fft": 32, "n_iter": 4}
X = noise_bursts()


def separate(x, **options):
    return jaxbss.separate(x, 16_000, **OPTIONS | options)


@pytest.fixture
def traces():
    """The names of the functions that JAX traces while the test runs."""
    names = []

    def note(event, duration, **details):
        if event.endswith("jaxpr_trace_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_second_call_traces_nothing_even_with_other_values_and_a_similar_length(traces):
    separate(X, method=jaxbss.m_ilrma())
    assert traces
    traces.clear()
    separate(noise_bursts(seed=1)[:, :-9], method=jaxbss.m_ilrma(gamma=0.1), seed=5, ref_mic=1)
    assert not traces


def test_jit_and_vmap_equal_plain_calls_and_turn_nan_into_zeros():
    batch = np.stack([X, noise_bursts(seed=1), X * np.nan])[..., :601]
    y = jax.jit(jax.vmap(separate))(batch)
    assert_close(y[:2], np.stack([separate(x) for x in batch[:2]]), 1e-9)
    assert not y[2].any()


def test_vmap_sweeps_seeds_and_real_options():
    def swept(gamma, seed):
        return separate(X, method=jaxbss.m_ilrma(gamma=gamma), seed=seed)

    gammas, seeds = [0.0, 0.1, 0.1], [0, 0, 1]
    y = jax.vmap(swept)(jnp.array(gammas), jnp.array(seeds))
    assert_close(y, np.stack(list(map(swept, gammas, seeds))), 1e-8)
    assert abs(np.diff(y, axis=0)).max((1, 2)).min() > 1e-3


def test_images_at_every_microphone_and_zeros_at_a_dead_one():
    y = separate(X, ref_mic=None)
    assert_close(y.sum(0), X, 1e-9)
    assert_close(np.sort(y[:, 1], 0), np.sort(separate(X, ref_mic=1), 0), 1e-9)
    with pytest.warns(jaxbss.SeparationWarning, match="channel 1 is dead"):
        widened = separate(np.insert(X, 1, 0, axis=0), ref_mic=None)
    np.testing.assert_array_equal(
        widened, np.pad(np.insert(y, 1, 0, axis=1), [(0, 1), (0, 0), (0, 0)])
    )


def test_under_jit_a_live_channel_replaces_a_dead_reference():
    details = jax.jit(lambda x: jaxbss.separate_with_details(x, 16_000, **OPTIONS))
    result = details(np.insert(X, 0, 0, axis=0))
    assert result.ref_mic.tolist() == [1, 1, 1]
    assert_close(result.sources.sum(0), X[0], 1e-6)


def test_only_the_method_is_traced(traces):
    x = noise_bursts(n_samples=448)
    separate(np.insert(x, [100] * 999, 0, axis=1), ref_mic="best", seed=3)
    assert traces[-1] == "separate_spectrogram"
    assert not {"_enter", "_threefry_seed"} & set(traces)


def test_gaps_are_closed_under_jit_too():
    at = [0] * 400 + [300] * 500
    y = jax.jit(separate)(np.insert(X, at, 0, axis=1))
    assert_close(y, np.insert(separate(X), at, 0, axis=1), 1e-8)


def test_less_sound_than_a_frame_among_silence_adds_up():
    x = np.where(np.arange(640) // 8 == 40, X, 0)
    assert_close(separate(x).sum(0), x[0], 1e-6)


def test_notes_come_back_beside_the_five_fields():
    with pytest.warns(jaxbss.SeparationWarning) as caught:
        result = jaxbss.separate_with_details(np.insert(X, 1, 0, axis=0), 16_000, **OPTIONS)
    assert result.notes == (jaxbss.Note("dead-channel", str(caught[0].message), (1,)),)
    assert len(result) == 5 and caught[0].filename == __file__


def test_a_recipe_is_held_to_the_memory_limit_as_its_name_is():
    for options in (Options("fastmnmf", n_basis=512), Options(jaxbss.fastmnmf(n_basis=512))):
        with pytest.raises(ValueError, match="working memory"):
            plan(2, 2**17, 16_000, options._replace(n_sources=32, n_fft=2**17))


def test_a_short_spectrogram_of_many_channels_is_not_taken_for_transposed():
    def start(shape):
        spectrogram = jax.ShapeDtypeStruct(shape, np.complex64)
        return jax.eval_shape(jaxbss.auxiva().init, spectrogram, jax.random.key(0))

    assert isinstance(start((9, 513, 4)), jaxbss.State)
    for transposed in ((513, 40, 2), (40, 513, 2), (513, 2, 40)):
        with pytest.raises(ValueError, match="transpose"):
            start(transposed)


def test_progress_in_chunks_changes_nothing(monkeypatch):
    monkeypatch.setattr(waveform, "WORK_PER_CHUNK", 1)
    seen = []
    result = jaxbss.separate_with_details(
        X, 16_000, progress=seen.append, with_losses=True, **OPTIONS
    )
    assert seen[:4] == [0.25, 0.5, 0.75, 1]
    assert_close(result.sources, separate(X), 1e-9)
    assert (np.diff(result.losses) < 0).tolist() == [True] * 3


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(2, 5), st.integers(1, 5), st.integers(32, 640))
def test_any_shape(n_channels, n_sources, n_samples):
    x, n_sources = noise_bursts(n_channels)[:, :n_samples], min(n_sources, n_channels)
    y = separate(x, n_sources=n_sources)
    assert y.shape == (n_sources, n_samples)
    assert_close(y.sum(0), x[0], 1e-6)


@pytest.mark.parametrize(
    ("rate", "seconds", "options", "frames"),
    [
        (16_000, 8, {"method": "ilrma"}, [(4096, 1024)]),
        (44_100, 8, {"method": "ilrma"}, [(8192, 2048)]),
        (48_000, 8, {"method": "ilrma"}, [(16384, 4096)]),
        (16_000, 1, {"method": "ilrma"}, [(1024, 256)]),
        (16_000, 8, {"method": "mnmf", "n_sources": 3}, [(2048, 512)]),
        (16_000, 8, {"method": "ilrma", "hop_length": 3000}, [(8192, 3000)]),
        (48_000, 8, {"n_fft": 1000}, [(1000, 250)]),
        (16_000, 8, {"hop_length": 4000}, [(8192, 4000), (16384, 4000)]),
        (48_000, 40, {}, [(6144, 1536), (12288, 3072), (24576, 6144), (49152, 12288)]),
        (8000, 8, {}, [(1024, 256), (2048, 512), (4096, 1024), (8192, 2048)]),
        (48_000, 8, {}, [(6144, 1536), (12288, 3072), (24576, 6144), (49152, 12288)]),
    ],
)
def test_frames_follow_the_rate_the_length_and_the_options(rate, seconds, options, frames):
    assert list(plan(2, rate * seconds, rate, Options(**options)).frames) == frames


def test_padding_gives_few_lengths_and_wastes_at_most_a_quarter():
    lengths = range(1024, 2049)
    assert len({padded_length(n) for n in lengths}) == 5
    assert all(n <= padded_length(n) <= 1.25 * n for n in lengths)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones((2, 100)), "shortest usable length is one frame: 1024 samples"),
        (np.ones((2, 0)), "shortest usable length"),
        (
            np.where(np.arange(8000).reshape(2, -1) == 4007, np.inf, 1),
            "sample 7 of channel 1 is inf",
        ),
        (16_000, "the recording goes first"),
        (np.ones(9000), "two microphones"),
        (np.ones((1, 9000)), "two microphones"),
        (np.broadcast_to(1.0, (10**9, 2)), "transpose"),
        (np.ones((3, 2, 9000)), "separate_batch"),
        (np.ones((2, 9000), complex), "real samples"),
        (np.broadcast_to(1.0, (33, 9000)), "limit is 32"),
        (np.broadcast_to(1.0, (2, 10**9)), "working memory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_recordings_are_refused(method, x, message):
    with pytest.raises(ValueError, match=message):
        jaxbss.separate(x, 16_000, method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sources": 3}, "use auto, mnmf, m-mnmf, fastmnmf or m-fastmnmf"),
        ({"method": "mnmf", "n_sources": 33}, "at most 32"),
        ({"method": "nmf"}, "one of auto, auxiva"),
        ({"method": jaxbss.ilrma}, r"has not been called: write ilrma\(\)"),
        ({"method": jaxbss.mnmf(n_sources=3), "n_sources": 2}, "one place"),
        ({"n_basis": 4}, "auxiva has no bases"),
        ({"method": jaxbss.ilrma(), "n_basis": 4}, "a recipe takes its own"),
        ({"ref_mic": 2}, "at most 1"),
        ({"ref_mic": "nearest"}, '"best" or None'),
        ({"order": "given"}, "order must be one of loudest-first, model"),
        ({"order": "model", "method": "auto"}, "give a method"),
        ({"order": "model", "n_sources": 1}, "leave out n_sources"),
        ({"n_iter": 2.5}, "whole number"),
        ({"seed": -1}, "at least 0"),
        ({"seed": jax.random.key(0)}, "not a JAX key"),
        ({"hop_length": 17}, "at most half"),
        ({"n_fft": 2**18}, "at most 131072"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        separate(X, **options)


@pytest.mark.parametrize("spelling", ["m-ILRMA", "m_ilrma"])
def test_a_method_may_be_spelled_as_its_recipe_or_in_capitals(spelling):
    assert plan(2, 9000, 16_000, Options(spelling)).method == "m-ilrma"


def test_an_unknown_option_is_named_beside_the_known():
    with pytest.raises(TypeError, match=r"no option 'n_src'.*n_sources"):
        jaxbss.separate_with_details(X, 16_000, n_src=2)


def test_a_rate_in_kilohertz_is_warned_of():
    with pytest.warns(jaxbss.SeparationWarning, match="not kilohertz"):
        jaxbss.separate(X, 16, **OPTIONS)


def test_importing_and_planning_load_no_jax():
    code = "import sys, jaxbss.separation.plan; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
