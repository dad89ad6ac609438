"""The record, beside a result, of the input and options that it came from."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from jaxbss.files.errors import FileError

MANIFEST = "jaxbss.json"
FORMAT_VERSION = 2
MAX_BYTES = 2**20

# For each format, what each key must hold: a type, or a container's and then its items'.
_PLAIN = str | int | float | bool
_FIRST: dict[str, tuple[Any, ...]] = {
    "inputs": (list, str),
    "input_sha256": (list, str),
    "options": (dict, _PLAIN),
    "output_sha256": (dict, str),
}
_SECOND = _FIRST | {
    "version": (str,),
    "command": (str,),
    "settings": (dict, _PLAIN),
    "channels": (list, int),
    "sync": (bool,),
    "audio_format": (str,),
}
LAYOUTS = {1: _FIRST, 2: _SECOND}


@dataclass(frozen=True)
class Manifest:
    inputs: list[str]
    input_sha256: list[str]
    options: dict[str, Any]
    output_sha256: dict[str, str]
    # Format 1 had none of these, and meant their defaults.
    version: str = "0.1.0"
    command: str = "separate"
    settings: dict[str, Any] = field(default_factory=dict)
    channels: list[int] = field(default_factory=list)
    sync: bool = False
    audio_format: str = "wav"

    def write(self, folder: Path) -> None:
        content = {"format": FORMAT_VERSION, **asdict(self)}
        (folder / MANIFEST).write_bytes(json.dumps(content, indent=2).encode() + b"\n")

    def differences(self, other: "Manifest") -> list[str]:
        """The names of what the two were asked for differently. The version is not one."""
        mine, theirs = self._choices(), other._choices()
        return [name for name in mine | theirs if mine.get(name) != theirs.get(name)]

    def _choices(self) -> dict[str, Any]:
        settings = {f"--set {name}": value for name, value in self.settings.items()}
        sync = "--no-sync" if self.command == "talkers" else "--sync"
        flags = {"--channels": self.channels, sync: self.sync, "--format": self.audio_format}
        return self.options | settings | flags | {"command": self.command}

    def unchanged_outputs(self, folder: Path) -> set[str]:
        """The names of the outputs that are still as they were written."""
        return {
            path.name
            for path in folder.iterdir()
            if path.name in self.output_sha256
            and path.is_file()
            and sha256(path) == self.output_sha256[path.name]
        }


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it has none that this version understands."""
    path = folder / MANIFEST
    if not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as file:
            content = json.loads(file.read(MAX_BYTES))
        layout = LAYOUTS[content["format"]]
    except (OSError, ValueError, RecursionError, KeyError, TypeError):
        return None
    if not all(_is_a(content.get(key), *kinds) for key, kinds in layout.items()):
        return None
    return Manifest(**{key: content[key] for key in layout})


def _is_a(value: Any, kind: type, of: Any = None) -> bool:
    if not isinstance(value, kind):
        return False
    items: Any = value.values() if isinstance(value, dict) else value
    return of is None or all(isinstance(item, of) for item in items)


def full_names(paths: Iterable[Path]) -> list[str]:
    """Inputs as a manifest names them."""
    return [os.path.realpath(path) for path in paths]


def sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FileError.unreadable(path, error) from None
