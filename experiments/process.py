"""The wall time and peak memory of a command. Needs Linux or macOS."""

import os
import resource
import subprocess
import sys
import time
from typing import Any, NamedTuple


class Cost(NamedTuple):
    seconds: float
    peak_gb: float


def cost(*command: Any, **environment: str) -> Cost:
    """Run a command in a fresh process, under the default allocator."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    # A child's peak memory starts at that of its parent, so a small process stands between.
    launcher = [sys.executable, __file__, *map(str, command)]
    return Cost(*map(float, subprocess.check_output(launcher, env=plain | environment).split()))


if __name__ == "__main__":
    start = time.perf_counter()
    subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    print(seconds, peak.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)
