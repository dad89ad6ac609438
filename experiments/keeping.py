"""Results that are slow to make, kept on disk so that a second run is quick."""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbss.io.archive import put_in_place


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with put_in_place({(draft := path.with_suffix(".partial")): path}):
            draft.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def digest(weights: Any) -> str:
    """So that what other weights gave is not used."""
    return hashlib.sha256(
        b"".join(np.asarray(w).tobytes() for w in jax.tree.leaves(weights))
    ).hexdigest()[:8]
