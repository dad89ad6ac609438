"""An unpacked SiSEC folder, read by its file names."""

import re
from collections import defaultdict
from itertools import chain, combinations, zip_longest
from pathlib import Path
from typing import NamedTuple

from experiments.speech import Clip, files_under
from jaxbss.io.formats import FileError

SOURCE_FILE = re.compile(
    r"(?P<group>[a-z]+\d*_(?P<sources>(?:fe)?male\d|nodrums|wdrums)_"
    r"(?:(?:inst_)?src|(?:synthconv|liverec)_(?P<t60>\d+)ms_(?P<spacing>[\d.]+c?m)_sim))_\d+\.wav"
)


class Material(NamedTuple):
    """What a group of files holds. Dry sources have no T60 and no spacing."""

    kind: str  # "speech" or "music"
    t60_ms: int = 0
    spacing: str = ""


def source_files(folder: Path) -> list[Path]:
    """The folder's dry sources and source images."""
    files = [path for path in files_under(folder) if SOURCE_FILE.fullmatch(path.name.lower())]
    if not files:
        raise FileError(
            folder,
            "has no SiSEC files, such as dev1_male3_liverec_130ms_1m_sim_1.wav. "
            "Unpack dev1.zip into it, and keep the names.",
        )
    return files


def source_pairs(files: list[Path], wanted: Material) -> list[tuple[Clip, ...]]:
    """Pairs of sources that belong together. Groups take turns, so a few pairs span them all."""
    groups = defaultdict(list)
    for path in files:
        if name := SOURCE_FILE.fullmatch(path.name.lower()):
            kind = "music" if "drums" in name["sources"] else "speech"
            if Material(kind, int(name["t60"] or 0), name["spacing"] or "") == wanted:
                groups[name["group"]].append(Clip((path,), (0, 1) if wanted.spacing else (0,)))
    turns = zip_longest(*(combinations(clips, 2) for clips in groups.values()))
    return [pair for pair in chain.from_iterable(turns) if pair]
