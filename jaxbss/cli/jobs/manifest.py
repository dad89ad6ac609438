"""The record, beside a result, of the input and options that it came from."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from jaxbss.files.errors import FileError

MANIFEST = "jaxbss.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Manifest:
    inputs: list[str]
    input_sha256: list[str]
    options: dict[str, Any]
    output_sha256: dict[str, str]

    def write(self, folder: Path) -> None:
        content = {"format": FORMAT_VERSION, **asdict(self)}
        (folder / MANIFEST).write_text(json.dumps(content, indent=2) + "\n")

    def unchanged_outputs(self, folder: Path) -> set[str]:
        """The names of the outputs that are still as they were written."""
        return {
            path.name
            for path in folder.iterdir()
            if path.name in self.output_sha256 and sha256(path) == self.output_sha256[path.name]
        }


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it has none that this version understands."""
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return None
    match content:
        case {
            "format": version,
            "inputs": list(),
            "input_sha256": list(),
            "options": dict(),
            "output_sha256": dict(),
        } if version == FORMAT_VERSION:
            return Manifest(*(content[field.name] for field in fields(Manifest)))
    return None


def full_names(paths: Iterable[Path]) -> list[str]:
    """Inputs as a manifest names them."""
    return [os.path.realpath(path) for path in paths]


def sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FileError.unreadable(path, error) from None
