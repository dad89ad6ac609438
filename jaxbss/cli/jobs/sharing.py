"""Workers get paths, not files, so they must see the same files as the command does."""

import hashlib
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from jaxbss.cli.jobs.manifest import Manifest, read_manifest
from jaxbss.cli.terminal import ClusterError

SAMPLE_BYTES = 2**16
# A network file system may show a new file a little late.
PAUSES = (0, 0.1, 0.5, 2.0, 5.0)
SHARE = "All machines must mount one file system at the same path."


def glimpse(files: Sequence[Path]) -> str | None:
    """A quick digest of the files' sizes and middles, or None if one cannot be read."""
    digest = hashlib.sha256()
    try:
        for path in files:
            with path.open("rb") as file:
                size = file.seek(0, os.SEEK_END)
                file.seek(size // 2)
                digest.update(b"%d:" % size + file.read(SAMPLE_BYTES))
    except OSError:
        return None
    return digest.hexdigest()


def require_same_input(files: Sequence[Path], expected: str | None) -> None:
    """For a worker to call, with the command's `glimpse`."""
    if (seen := glimpse(files)) != expected:
        problem = "cannot read it" if seen is None else "sees another file under this name"
        raise ClusterError(f"the worker {problem}. {SHARE}")


def require_arrived(folder: Path, manifest: Manifest) -> None:
    """For the command to call, with the manifest of a worker's result."""
    for pause in PAUSES:
        time.sleep(pause)
        # Listing a folder makes NFS forget which names it found missing there.
        for path in (*reversed(folder.parents[:2]), folder):
            with suppress(OSError), os.scandir(path):
                pass
        if read_manifest(folder) == manifest:
            return
    raise ClusterError(f"a worker wrote {folder}, but this machine does not see it. {SHARE}")
