"""The user's folders of audio, and what stands in for those that are not given."""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

from experiments.paper.sisec import source_files
from experiments.rooms import MeasuredRoom, SimulatedRoom
from experiments.speech import Speaker, demo_speakers, files_under, read_speakers
from jaxbss.io.formats import FileError

LINE_MICS = 8
LINE_SPACING = 0.05
FIRST_RESPONSE = re.compile(r"(.*)_l_1\.wav")


class Data(NamedTuple):
    speakers: list[Speaker]
    sisec: list[Path]
    lines: list[MeasuredRoom]  # two sources at all microphones, for each distance

    @classmethod
    def read(cls, speech: Path | None, sisec: Path | None, responses: Path | None) -> "Data":
        return cls(
            read_speakers(speech) if speech else demo_speakers(),
            source_files(sisec) if sisec else [],
            _measured_lines(responses) if responses else [],
        )

    def line(self, number: int, mics: tuple[int, int]) -> MeasuredRoom | SimulatedRoom:
        """Two microphones of the line, counted from 1. The distances take turns."""
        if not self.lines:
            positions = tuple(LINE_SPACING * (mic - (LINE_MICS + 1) / 2) for mic in mics)
            return SimulatedRoom(0.3, positions, (45, -30), distance=1.0)
        sources = self.lines[number % len(self.lines)].files
        return MeasuredRoom(tuple(tuple(files[mic - 1] for mic in mics) for files in sources))

    def digest(self, experiment: str) -> str:
        """Changes with the audio that the experiment uses, but not with where it is kept."""
        # A corpus of speech is too large to read through on every run.
        corpus = [
            (one.name, one.sex, [(path.name, path.stat().st_size) for path in one.files])
            for one in self.speakers
        ]
        responses = [path for line in self.lines for source in line.files for path in source]
        digest = hashlib.sha256(repr(corpus).encode())
        for path in {"sisec": self.sisec, "measured": responses}.get(experiment, []):
            digest.update(ascii(path.name).encode() + path.read_bytes())
        return digest.hexdigest()[:10]


def _measured_lines(folder: Path) -> list[MeasuredRoom]:
    files = {path.name.lower(): path for path in files_under(folder)}

    def source(prefix: str, side: str) -> tuple[Path, ...]:
        names = [f"{prefix}_{side}_{mic + 1}.wav" for mic in range(LINE_MICS)]
        if missing := [name for name in names if name not in files]:
            raise FileError(folder, f"lacks {missing[0]}. Copy all {LINE_MICS} microphones' files.")
        return tuple(files[name] for name in names)

    prefixes = [match[1] for match in map(FIRST_RESPONSE.fullmatch, files) if match]
    if not prefixes:
        raise FileError(
            folder,
            "has no responses of a line of microphones. Name them as MARDY does: "
            "ir_1_L_1.wav to ir_1_L_8.wav for the left source, and ir_1_R_1.wav on for the right.",
        )
    return [MeasuredRoom((source(prefix, "l"), source(prefix, "r"))) for prefix in prefixes]
