import subprocess
import sys

import numpy as np
import pytest

from experiments.process import cost


def test_peak_memory_is_the_commands_own_however_large_the_caller():
    _ballast = np.ones(50_000_000)  # 0.4 GB in this process
    idle, busy = (cost(sys.executable, "-c", f"b'x' * {n}").peak_gb for n in (1, 100_000_000))
    assert idle < 0.05
    assert busy - idle == pytest.approx(0.1, abs=0.02)


def test_a_failed_command_has_no_cost():
    with pytest.raises(subprocess.CalledProcessError):
        cost(sys.executable, "-c", "raise SystemExit(3)")
