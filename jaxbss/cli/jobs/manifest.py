"""The record, beside a result, of the input and options that it came from."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, get_args, get_origin

from jaxbss.io.formats import FileError

MANIFEST = "jaxbss.json"
MAX_BYTES = 2**20
AT_CHANNEL_0 = ("0.1.0", "0.2.0", "0.3.0")  # the versions that stored their default reference as 0

Plain = str | int | float | bool


@dataclass(frozen=True)
class Manifest:
    inputs: list[str]
    input_sha256: list[str]
    options: dict[str, Plain]
    output_sha256: dict[str, str]
    # Format 1 had none of these, and meant their defaults.
    version: str = "0.1.0"
    command: str = "separate"
    settings: dict[str, Plain] = field(default_factory=dict)
    channels: list[int] = field(default_factory=list)
    sync: bool = False
    audio_format: str = "wav"
    # Format 3 is for `talkers`. It holds what a transcript or a report needs, to be added later.
    names: list[str] = field(default_factory=list)
    microphones: list[int] = field(default_factory=list)
    choice: str = ""
    remarks: list[str] = field(default_factory=list)
    transcription: dict[str, Plain] = field(default_factory=dict)
    # Format 4 says what else those two were made from, so that neither goes stale.
    model_revision: str = ""
    transcribed_turns: str = ""  # the digest of the RTTM, if it was edited
    reported_edits: dict[str, str] = field(default_factory=dict)  # each edited file's digest

    def write(self, folder: Path) -> None:
        """In the oldest format that holds it all."""
        number = 3 if self.command == "talkers" else 2
        if self.model_revision or self.transcribed_turns or self.reported_edits:
            number = 4
        content = {"format": number} | {name: getattr(self, name) for name in LAYOUTS[number]}
        (folder / MANIFEST).write_bytes(json.dumps(content, indent=2).encode() + b"\n")

    def differences(self, other: "Manifest") -> list[str]:
        """The names of what the two were asked for differently. The version is not one."""
        mine, theirs = self._choices(), other._choices()
        if self.version in AT_CHANNEL_0 and (mine.get("ref_mic"), theirs.get("ref_mic")) == (
            0,
            "auto",
        ):
            mine["ref_mic"] = "auto"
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


# For each format, the fields that it has, and what each must hold.
_TYPES = [(one.name, one.type) for one in fields(Manifest)]
LAYOUTS = {1: dict(_TYPES[:4]), 2: dict(_TYPES[:10]), 3: dict(_TYPES[:15]), 4: dict(_TYPES)}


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
    if not all(_is_a(content.get(key), kind) for key, kind in layout.items()):
        return None
    return Manifest(**{key: content[key] for key in layout})


def _is_a(value: Any, annotation: Any) -> bool:
    if get_origin(annotation) not in (list, dict):
        return isinstance(value, annotation)
    items, kind = value.values() if isinstance(value, dict) else value, get_args(annotation)[-1]
    return isinstance(value, get_origin(annotation)) and all(isinstance(one, kind) for one in items)


def full_names(paths: Iterable[Path]) -> list[str]:
    """Inputs as a manifest names them."""
    return [os.path.realpath(path) for path in paths]


def sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FileError.unreadable(path, error) from None
