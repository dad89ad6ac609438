"""Feed damaged files to a reader, and fail on a traceback, a hang or a large allocation.

    python -m experiments.fuzz headers --minutes 10

After a failure the input is left in the folder that was printed; `--first N` starts at its case.
"""

import argparse
import faulthandler
import importlib
import itertools
import resource
import shutil
import signal
import sys
import tempfile
import time
import warnings
from pathlib import Path

from experiments.fuzz import mutant

MAX_GROWTH = 2**28  # bytes of peak memory, above that for the intact seeds
MAX_ADDRESS_GROWTH = 2**30
MAX_CPU_SECONDS = 10
# For a reader that waits. Generous, as a busy machine makes any reader wait.
MAX_SECONDS = 300


def peak_bytes() -> int:
    """Not from `getrusage`, whose peak starts at that of the parent process."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def cap_memory() -> None:
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    cap = pages * resource.getpagesize() + MAX_ADDRESS_GROWTH
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", help="a module of experiments.fuzz")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    arguments = parser.parse_args()
    target = importlib.import_module(f"experiments.fuzz.{arguments.target}")
    seeds, folder = target.seeds(), Path(tempfile.mkdtemp(prefix="fuzz-"))
    path = folder / "input"
    for seed in seeds:
        path.write_bytes(seed)
        target.read(path)
    print(f"{len(seeds)} seeds; the current input is {path}", flush=True)

    warnings.simplefilter("error", RuntimeWarning)
    cap_memory()
    # These print the stack and end the process, even from inside a C library.
    faulthandler.enable()
    for timer in (signal.SIGPROF, signal.SIGALRM):
        faulthandler.register(timer, chain=True)
    baseline, deadline = peak_bytes(), time.monotonic() + 60 * arguments.minutes
    for case in itertools.count(arguments.first):
        path.write_bytes(mutant(seeds, case))
        (folder / "case").write_text(str(case))
        signal.setitimer(signal.ITIMER_PROF, MAX_CPU_SECONDS)
        signal.alarm(MAX_SECONDS)
        target.read(path)
        if (growth := peak_bytes() - baseline) > MAX_GROWTH:
            sys.exit(f"case {case} raised the peak memory by {growth / 1e6:,.0f} MB")
        if time.monotonic() > deadline:
            break
    signal.setitimer(signal.ITIMER_PROF, 0)
    shutil.rmtree(folder)
    print(
        f"{case + 1 - arguments.first:,} cases in {time.process_time():.0f} CPU seconds, and no "
        f"failure. The peak memory grew by {growth / 1e6:,.0f} MB."
    )


if __name__ == "__main__":
    main()
