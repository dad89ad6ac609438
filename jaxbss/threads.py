"""How many threads the work may use. This module does not import JAX."""

import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


def usable_cores() -> int:
    """Fewer than the machine's under `taskset` or a cluster's scheduler."""
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


@contextmanager
def one_blas_thread(lapack: bool = False) -> Iterator[None]:
    """Hold BLAS to one thread, and give the host program its own setting back afterwards.

    Our work is spread over threads already. BLAS's own would spin beside them, which makes
    processes that share cores many times slower. It also serves as a decorator.

    With `lapack`, it first loads SciPy's copy of BLAS, which JAX would load unseen in mid-call.
    """
    if lapack:
        importlib.import_module("scipy.linalg")
    with ExitStack() as stack:
        # The setting is the whole process's. A caller who finds it held must not later restore
        # that as the host's own.
        with _lock:
            libraries = _libraries(len(sys.modules))
            free = [one.filepath for one in libraries.lib_controllers if one.num_threads != 1]
            if free:
                stack.enter_context(libraries.select(filepath=free).limit(limits=1))
        yield


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> ThreadpoolController:
    """The search takes milliseconds, and only an import can change what it finds."""
    return ThreadpoolController().select(user_api="blas")
