import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")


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
