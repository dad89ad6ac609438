"""Results that are slow to make, kept on disk so that a second run is quick."""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbss.io.archive import atomic_write


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            temporary.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def digest(weights: Any) -> str:
    """So that what other weights gave is not used."""
    return hashlib.sha256(
        b"".join(np.asarray(w).tobytes() for w in jax.tree.leaves(weights))
    ).hexdigest()[:8]
