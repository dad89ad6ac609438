"""The command's settings of JAX, and its compiled programs: on disk, and a few in memory.

JAX's own cache is keyed on the traced program, so every run would still have to trace it. Nor
does it replace a damaged entry. Here the key is the source code and the arguments' shapes.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxbss.cli.terminal import tell
from jaxbss.kernels.programs import launch_with

MOST_BYTES = 256 * 2**20
# Each holds up to 2,000 memory mappings, of the 65,530 that Linux allows. All that `talkers` calls
# in turn for each window must fit, or each call would load its program again.
MOST_IN_MEMORY = 12


def configure_jax() -> None:
    """Set defaults in the environment, which JAX reads on import. The user's own settings win."""
    # XLA logs pages of harmless notes when it loads a stored program.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Otherwise the first worker would take most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # The work is spread over threads already, and BLAS's own would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    launch_with(_store(_cache_folder()))


def _cache_folder() -> Path | None:
    """None if the user wants no cache, or if there is no home or no safe folder."""
    enabled = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1").lower()
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if enabled in ("0", "false", "f", "no", "n", "off") or "://" in (chosen or ""):
        return None
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    with suppress(OSError, RuntimeError):
        folder = Path(chosen or usual or Path.home() / ".cache", "jaxbss")
        # Private, since whoever can write here can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o22):
            return folder
    return None


class ProgramStore:
    """A `Launcher`. With no folder, or one that cannot be used, it compiles on each run."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._loaded: dict[str, Any] = {}  # the last used comes last
        self._lock, self._has_warned = threading.Lock(), False

    def __call__(self, function: Callable, given: dict[str, Any], fixed: dict[str, Any]) -> Any:
        import jax

        # A program that came out of JAX's own cache could not be stored a second time.
        jax.config.update("jax_enable_compilation_cache", False)
        tree: Any
        leaves, tree = jax.tree.flatten(given)
        types = [str(jax.typeof(leaf)) for leaf in leaves]
        call = (function.__module__, function.__name__, tree, types, fixed)
        text = re.sub(
            " at 0x[0-9a-fA-F]+", "", repr((call, jax.dtypes.canonicalize_dtype(float), _setting()))
        )
        name = hashlib.sha256(text.encode()).hexdigest()[:32] + ".program"

        def stored(*leaves: Any) -> Any:
            return function(**tree.unflatten(leaves), **fixed)

        with self._lock:
            if (compiled := self._loaded.pop(name, None)) is None:
                if len(self._loaded) >= MOST_IN_MEMORY:
                    del self._loaded[next(iter(self._loaded))]
                    jax.clear_caches()
                if (compiled := self._read(name)) is None:
                    lowered = jax.jit(stored).lower(*leaves)
                    compiled = lowered.compile()
                    self._write(name, compiled, "lapack" in lowered.as_text())
            self._loaded[name] = compiled
        return compiled(*leaves)

    def _read(self, name: str) -> Any:
        """None for an entry that is absent or damaged."""
        import jax

        if self.folder is None:
            return None
        try:
            # zlib's checksum stands between a damaged file and the machine code in it.
            entry = zlib.decompress((self.folder / name).read_bytes())
        except (OSError, zlib.error):
            return None
        with suppress(OSError):
            os.utime(self.folder / name)
        with self._told_if_failing("loaded"):
            from jax.experimental.serialize_executable import deserialize_and_load

            (code, given, made), lapack = pickle.loads(entry)
            if lapack:  # JAX links it only when it lowers a call to it
                jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
            return deserialize_and_load(
                code, given, made, execution_devices=jax.local_devices()[:1]
            )
        return None

    def _write(self, name: str, compiled: Any, lapack: bool) -> None:
        from jaxbss.io.archive import atomic_write

        if self.folder is None:
            return
        with self._told_if_failing("stored"):
            from jax.experimental.serialize_executable import serialize

            entry = zlib.compress(pickle.dumps((serialize(compiled), lapack)), 1)
            with suppress(OSError), atomic_write(self.folder / name) as temporary:
                temporary.write_bytes(entry)
        with suppress(OSError):
            trim(self.folder, MOST_BYTES)

    @contextmanager
    def _told_if_failing(self, done: str) -> Iterator[None]:
        """JAX may change this experimental interface. That must cost only time, and be seen."""
        try:
            yield
        except Exception as error:
            if not self._has_warned:
                cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
                tell(
                    f"warning: a compiled program cannot be {done} ({cause}), so every run will "
                    "compile it again. Please report this, with your version of JAX."
                )
            self._has_warned = True


_store = cache(ProgramStore)


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the entries that have gone unused longest, those of earlier releases too."""
    endings = (".program", ".part", ".draft", "-cache")
    entries = [(path.stat(), path) for path in folder.iterdir() if path.name.endswith(endings)]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)


@cache
def _setting() -> tuple[Any, ...]:
    """All else that a program depends on. Machines of several kinds may share a home."""
    import jax
    import jaxlib

    from jaxbss.threads import usable_cores

    code = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        code.update(path.read_bytes())
    processor = platform.node()
    with suppress(OSError, IndexError):
        processor = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[0]
    flags = [item for item in os.environ.items() if re.match("(JAX|XLA)_(?!.*CACHE)", item[0])]
    device = jax.local_devices()[0]
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    # XLA splits its loops by the number of cores when it compiles.
    machine = device.device_kind, processor, usable_cores()
    return code.hexdigest(), versions, machine, sorted(flags)
