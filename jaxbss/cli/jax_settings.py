"""Global JAX settings of the command, chiefly a cache that keeps compiled programs between runs."""

import os
import sys
from contextlib import suppress
from pathlib import Path


def configure_jax() -> None:
    """Set defaults in the environment, which JAX reads on import. The user's own settings win."""
    # XLA logs pages of harmless notes when it loads a cached program.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Otherwise the first worker would take most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES", "-1")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # Without a home or a writable folder, programs are simply compiled on each run.
    with suppress(OSError, RuntimeError):
        folder = _user_cache() / "jaxbss"
        # Private, since whoever can write here can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)


def _user_cache() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(chosen) if chosen else Path.home() / ".cache"
