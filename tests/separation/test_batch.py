import os
import subprocess
import sys

import numpy as np
import pytest

import jaxbss
from tests.mixtures import assert_close, noise_bursts

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
OPTIONS = {"method": "ilrma", "n_basis": 2, "n_fft": 32, "n_iter": 4}


def recordings():
    return [noise_bursts(seed=k)[:, :n] for k, n in enumerate([640, 320, 600, 530, 300, 555, 620])]


def assert_each_as_alone(results):
    for x, y in zip(recordings(), results, strict=True):
        assert_close(y, jaxbss.separate(x, 16_000, **OPTIONS), 1e-9)


def test_a_broken_recording_spoils_no_other():
    with pytest.warns(jaxbss.SeparationWarning, match="recording 0: "):
        first, *rest = jaxbss.separate_batch(
            [np.full((2, 600), np.nan), *recordings()], 16_000, **OPTIONS
        )
    assert first.shape == (2, 600)
    assert not first.any()
    assert_each_as_alone(rest)


def test_an_iterator_may_fill_one_array_again_and_again():
    def refilled():
        buffer = np.empty((2, 640))
        for x in recordings():
            buffer[:, : x.shape[1]] = x
            yield buffer[:, : x.shape[1]]
            buffer[:] = 0

    assert_each_as_alone(jaxbss.separate_batch(refilled(), 16_000, **OPTIONS))


def test_a_refusal_names_the_recording():
    with pytest.raises(ValueError, match=r"recording 1: .*two microphones"):
        jaxbss.separate_batch([noise_bursts(), np.ones(999)], 16_000, **OPTIONS)


def test_four_devices_give_the_result_of_one_whatever_mesh_is_set(request):
    code = """
import jax, jaxbss
from tests.separation import test_batch as t
assert jax.local_device_count() == 4
t.assert_each_as_alone(jaxbss.separate_batch(t.recordings(), 16_000, **t.OPTIONS))
assert any(kind[0].__name__ == '_sharded' for kind in jaxbss.kernels.programs._recent.jitted)
for size, kind in [(4, jax.sharding.AxisType.Explicit), (2, jax.sharding.AxisType.Auto)]:
    with jax.set_mesh(jax.make_mesh((size,), ("mine",), (kind,))):
        t.assert_each_as_alone(jaxbss.separate_batch(t.recordings(), 16_000, **t.OPTIONS))
"""
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    environment = os.environ | settings | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=request.config.rootpath, check=True
    )
