"""The `jaxbss` command. Commands import NumPy and JAX late, so that help and refusals are quick."""

import gc
import os
import sys

from jaxbss.cli.capture import widen_pipe
from jaxbss.cli.interrupts import exit_on_interrupt


def main() -> None:
    if sys.argv[1:2] == ["live"]:
        widen_pipe(0)  # a recorder may be writing already, and parsing the flags takes a moment
    # After an interrupt, multiprocessing frees the workers' locks and need not say so.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    with exit_on_interrupt():
        from jaxbss.cli.app import run

        status = run(sys.argv[1:])
    gc.freeze()  # or Python would spend a quarter of a second on JAX's objects as it exits
    sys.exit(status)
