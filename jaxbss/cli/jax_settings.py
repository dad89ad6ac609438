"""Global JAX settings of the command, chiefly where it keeps compiled programs between runs."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxbss.cli.programs import ProgramStore
from jaxbss.kernels.programs import launch_with


def configure_jax() -> None:
    """Set defaults in the environment, which JAX reads on import. The user's own settings win."""
    # XLA logs pages of harmless notes when it loads a stored program.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Otherwise the first worker would take most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # The work is spread over threads already, and BLAS's own would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    launch_with(_store(_cache_folder()))


_store = cache(ProgramStore)


def _cache_folder() -> Path | None:
    """None if the user wants no cache, or if there is no home or no safe folder."""
    enabled = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1").lower()
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if enabled in ("0", "false", "f", "no", "n", "off") or "://" in (chosen or ""):
        return None
    with suppress(OSError, RuntimeError):
        folder = (Path(chosen) if chosen else _user_cache()) / "jaxbss"
        # Private, since whoever can write here can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o22):
            return folder
    return None


def _user_cache() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(chosen) if chosen else Path.home() / ".cache"
