import subprocess
import sys

import numpy as np
import pytest

from experiments.process import cost


def test_peak_memory_is_the_commands_own_however_large_the_caller():
    ballast = np.ones(50_000_000)
    peak = cost(sys.executable, "-c", "b'x' * 100_000_000").peak_gb
    assert 0.1 < peak < 0.2 < ballast.nbytes / 1e9


def test_a_failed_command_has_no_cost():
    with pytest.raises(subprocess.CalledProcessError):
        cost(sys.executable, "-c", "raise SystemExit(3)")
