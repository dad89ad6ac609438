"""The way of an accelerator, forced on a CPU."""

import jax
import numpy as np
import pytest

import jaxbss
from experiments.benchmark import lowering
from jaxbss.kernels import lengths, programs
from jaxbss.options import Options
from jaxbss.separation import batch, devices, plan
from jaxbss.separation.preparation import prepare
from tests.kernels.test_programs import compilations  # noqa: F401
from tests.mixtures import assert_close, noise_bursts

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
RATE = 1000
ILRMA = {"method": "ilrma", "n_basis": 2, "n_fft": 32, "n_iter": 4}


@pytest.fixture
def accelerate(monkeypatch, compilations):  # noqa: F811
    """Forces it, and gives the programs compiled and the shapes of the sound moved from then on."""
    moved = {"in": [], "out": [], "put": []}

    def sound(tree, kind):
        leaves = [x for x in jax.tree.leaves(tree) if not programs.is_traced(x)]
        return [x.shape for x in leaves if isinstance(x, kind) and x.size > 200]

    def watched(function, way, kind):
        def call(tree):
            moved[way] += sound(tree, kind)
            return function(tree)

        return call

    def force():
        get = (recent := programs._Recent()).get
        recent.get = lambda *kind: watched(get(*kind), "in", np.ndarray)
        monkeypatch.setattr(programs, "_recent", recent)
        monkeypatch.setattr(lengths, "is_on_cpu", lambda *_: False)
        monkeypatch.setattr(jax, "device_get", watched(jax.device_get, "out", jax.Array))
        monkeypatch.setattr(jax, "device_put", watched(jax.device_put, "put", np.ndarray))
        compilations.clear()
        return moved, compilations

    return force


def test_auto_is_one_program_for_an_octave_of_lengths(accelerate):
    """At this rate the clips have two candidate frames. The second has a dropout."""
    clips = [noise_bursts(seed=n, n_samples=1600)[:, :n] for n in (1200, 1500)]
    clips[1][1, 300:450] = 0
    expected = [jaxbss.separate(x, RATE, n_iter=2, ref_mic=None) for x in clips]
    moved, compiled = accelerate()
    for x, y in zip(clips, expected, strict=True):
        assert_close(jaxbss.separate(x, RATE, n_iter=2, ref_mic=None), y, 1e-6)
    assert compiled == ["jit(in_stages)"]
    assert (moved["in"], moved["out"]) == ([(2, 2048)] * 2, [(2, 2, 2048)] * 2)
    assert moved["put"] == [y.shape for y in expected]


def test_a_batch_moves_each_group_once_and_keeps_its_warnings(accelerate):
    clips = [noise_bursts(seed=n)[:, :n] for n in (640, 600, 530, 555, 620, 610, 590)]
    expected = [jaxbss.separate(x, RATE, ref_mic=0, **ILRMA) for x in clips]
    budget = 4 * prepare(clips[0], RATE, Options(ref_mic=0, **ILRMA)).plan.memory
    moved, compiled = accelerate()
    with pytest.warns(jaxbss.SeparationWarning, match="recording 7: "):
        *results, broken = jaxbss.separate_batch(
            [*clips, np.nan * clips[0]], RATE, memory_budget=budget, ref_mic=0, **ILRMA
        )
    assert compiled == ["jit(_sharded)"]
    assert (moved["in"], moved["out"]) == ([(4, 2, 640)] * 2, [(4, 2, 1, 640)] * 2)
    assert not np.any(np.asarray(broken))
    for y, alone in zip(results, expected, strict=True):
        assert_close(y, alone, 1e-9)


def test_a_long_recording_moves_each_block_once(accelerate, monkeypatch):
    monkeypatch.setattr(plan, "LONGEST_SECONDS", 17)
    x, options = noise_bursts(n_samples=32_000), ILRMA | {"ref_mic": 0}
    expected = list(jaxbss.separate_long(x, RATE, **options))
    moved, compiled = accelerate()
    assert_close(
        np.hstack(list(jaxbss.separate_long(x, RATE, **options))), np.hstack(expected), 1e-4
    )
    assert compiled == ["jit(in_stages)"]
    assert len(moved["in"]) == len(moved["out"]) == len(expected) > 1
    assert not moved["put"]


def test_groups_fill_the_memory_budget_of_each_device(accelerate):
    accelerate()
    job = prepare(noise_bursts(), RATE, Options(**ILRMA))
    sizes = [batch._group_size(2, int(n * job.plan.memory), job) for n in (0.5, 1, 5, 1000)]
    assert sizes == [2, 2, 8, 128]


def test_the_next_group_is_started_before_the_last_is_fetched(monkeypatch):
    events = []
    monkeypatch.setattr(batch, "_start", lambda jobs, _: events.append(f"start {jobs[0]}") or jobs)
    monkeypatch.setattr(batch, "on_host", lambda jobs: events.append(f"fetch {jobs[0]}") or jobs)
    list(batch._separated([{0: "a"}, {1: "b"}], ()))
    assert events == ["start a", "start b", "fetch a", "fetch b"]


def test_auto_takes_tiles_and_bins_in_turn_only_for_lack_of_memory(monkeypatch):
    def lowered(memory):
        monkeypatch.setattr(programs, "_recent", programs._Recent())
        with jax.enable_x64(False):
            return lowering.counts(lowering.for_cuda("auto", 2, memory))

    roomy, tight = lowered(2**36), lowered(2**20)
    assert tight["while"] - roomy["while"] == 2
    assert roomy.total() < 26_934 / 2  # of version 0.3


def test_a_recording_too_large_for_the_device_goes_in_stages(accelerate, monkeypatch):
    monkeypatch.setattr(devices, "UNREPORTED_MEMORY", 1000)
    _, compiled = accelerate()
    jaxbss.separate(noise_bursts(), RATE, method="auxiva", n_fft=32, n_iter=1)
    assert compiled == ["jit(separate_spectrogram)"]
