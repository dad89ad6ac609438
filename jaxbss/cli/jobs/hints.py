"""What `--voice` and `--rttm` tell of a recording's people."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os.path import expanduser
from pathlib import Path, PureWindowsPath
from typing import Self

from jaxbss.files.audio import open_recording
from jaxbss.files.errors import FileError
from jaxbss.files.rttm import recording_label
from jaxbss.files.turn_lines import UNNAMED
from jaxbss.planning.names import folded
from jaxbss.planning.notes import errors_about
from jaxbss.planning.segments import Turn
from jaxbss.planning.voices import Sample, checked_names, checked_sample

MOST_LISTED = 5


def voice_files(arguments: Sequence[str]) -> dict[str, Path]:
    pairs = [argument.partition("=")[::2] for argument in arguments]
    for argument, (_, file) in zip(arguments, pairs, strict=True):
        if not file:
            raise ValueError(f"--voice takes NAME=FILE, as in anna=anna.wav, not {argument!r}.")
    with errors_about("--voice"):
        names = checked_names([name for name, _ in pairs])
    # A shell leaves a ~ alone after the equals sign.
    return {name: Path(expanduser(file)) for name, (_, file) in zip(names, pairs, strict=True)}


@dataclass(frozen=True)
class VoiceFile:
    """A sample that passed its checks, and is read again when it is needed."""

    name: str
    path: Path
    digest: bytes
    held: Sample | None = field(compare=False)

    @classmethod
    def checked(cls, name: str, path: Path, hold: bool) -> Self:
        sample = _sample_in(path, name)
        return cls(name, path.absolute(), _digest(name, sample), sample if hold else None)

    def read(self) -> Sample:
        sample = self.held or _sample_in(self.path, self.name)
        if _digest(self.name, sample) != self.digest:
            raise FileError(self.path, "it changed while the command ran. Run the command again.")
        return sample


def _sample_in(path: Path, name: str) -> Sample:
    with open_recording(path) as recording, errors_about(f"--voice {name}"):
        return checked_sample(recording)


def _digest(name: str, sample: Sample) -> bytes:
    return digest_of((name, sample.clip.tobytes(), sample.sample_rate))


def digest_of(entry: tuple) -> bytes:
    """Finished results are known by this, so it must never change."""
    return hashlib.sha256(repr(entry).encode()).digest()


def turns_for(
    recording: str, listed: Mapping[str, list[Turn]], path: Path, is_only: bool
) -> list[Turn]:
    """Those that are listed under its name, which a tool may have written as a file's or a path.

    The turns of one recording are those of the only input, whatever either is called.
    """
    if is_only and len(listed) == 1:
        return next(iter(listed.values()))
    spellings = (
        lambda label: label,
        folded,
        lambda label: folded(PureWindowsPath(label).name),
        lambda label: folded(PureWindowsPath(label).stem),
    )
    for spelled in spellings:
        wanted = recording_label(recording if spelled is spellings[0] else folded(recording))
        if len(found := [one for one in listed if recording_label(spelled(one)) == wanted]) == 1:
            return listed[found[0]]
    if UNNAMED in listed:
        raise FileError(path, "Audacity's labels are of one recording: give that one alone.")
    others = ", ".join([*list(listed)[:MOST_LISTED], *["..."] * (len(listed) > MOST_LISTED)])
    raise FileError(
        path,
        f"it has no turns of {recording_label(recording)}, only of {others}. The second field of "
        "a line must be the recording's name.",
    )
