import os
import time
from importlib.metadata import version
from pathlib import Path

import pytest
import soundfile

from jaxbss.io.audio import demo_recording
from jaxbss.kernels.programs import launch_with

# Compiling is most of the suite's time, and XLA's older code generator takes half as long.
if version("jaxlib").startswith("0.10.") and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )

import jax

jax.config.update("jax_numpy_rank_promotion", "raise")

MAPPINGS = Path("/proc/self/maps")


def pytest_addoption(parser):
    parser.addoption("--plain-forms", action="store_true", help="use the kernels of accelerators")


def pytest_configure(config):
    from jaxbss.kernels import backend

    backend.plain_only = config.getoption("--plain-forms")


@pytest.fixture(scope="session")
def data():
    """The folder of real audio; tests that need it skip where there is none."""
    folder = os.environ.get("JAXBSS_TEST_DATA")
    if not folder:
        pytest.skip("set JAXBSS_TEST_DATA to a folder of real audio")
    return Path(folder)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised():
    """For tiny arrays, where optimising a program takes far longer than running it."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _no_launcher():
    """A command that ran in this process must not launch the next test's programs."""
    yield
    launch_with(None)


def _release_programs_if_many():
    """Each compiled kernel holds memory mappings, of which Linux allows a process 65,530."""
    if not MAPPINGS.exists() or MAPPINGS.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture(scope="module", autouse=True)
def _room_after_a_module():
    yield
    _release_programs_if_many()


@pytest.fixture(autouse=True)
def _room_after_a_long_test():
    """Counting the mappings is slow, and a quick test has compiled little."""
    start = time.monotonic()
    yield
    if time.monotonic() - start > 1 and MAPPINGS.exists():
        _release_programs_if_many()


@pytest.fixture(scope="session")
def mixture():
    """Three seconds of stereo whose samples fit 16 bits exactly."""
    return demo_recording().mixture[:, :48_000]


@pytest.fixture
def save(tmp_path, mixture):
    def save(name, samples=mixture, rate=16_000, **form):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, samples.T, rate, **form)
        return path

    return save
