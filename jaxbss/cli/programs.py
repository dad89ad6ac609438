"""Compiled programs, kept on disk between runs and a few at a time in memory.

JAX's own cache is keyed on the traced program, so every run would still have to trace it. Nor
does it replace a damaged entry. Here the key is the source code and the arguments' shapes.
"""

import hashlib
import os
import pickle
import platform
import re
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxbss.cli.terminal import tell
from jaxbss.io.archive import put_in_place

MOST_BYTES = 256 * 2**20
# Each holds up to 2,000 memory mappings, of the 65,530 that Linux allows. All that `talkers` calls
# in turn for each window must fit, or each call would load its program again.
MOST_IN_MEMORY = 12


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
        if self.folder is None:
            return
        draft = self.folder / f"{name}.{os.getpid()}.draft"
        with self._told_if_failing("stored"):
            from jax.experimental.serialize_executable import serialize

            entry = zlib.compress(pickle.dumps((serialize(compiled), lapack)), 1)
            with suppress(OSError), put_in_place({draft: self.folder / name}):
                draft.write_bytes(entry)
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


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the entries that have gone unused longest, those of earlier releases too."""
    endings = (".program", ".draft", "-cache")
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
