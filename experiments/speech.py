"""A folder of speech: LibriSpeech, WSJ0, or any files with a table of speakers."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from experiments.rooms import read_resampled
from experiments.spreadsheet import read_table, read_text
from jaxbss.io.audio import DEMO_AUDIO
from jaxbss.io.formats import FileError

SEXES = {"f": "f", "female": "f", "m": "m", "male": "m"}
SPEAKER_TABLE = "speakers.csv"
CORPUS_TABLES = ("speakers.txt", "wsj0-spkrinfo.txt")
CORPUS_LINE = re.compile(r"^\s*(\w+)[\s|]+([FM])\b", re.IGNORECASE | re.MULTILINE)
MAX_FILES_PER_CLIP = 8


class Speaker(NamedTuple):
    name: str
    sex: str  # "f" or "m"
    files: tuple[Path, ...]
    channel: int = 0


class Clip(NamedTuple):
    """A stretch of some files laid end to end, repeated if they are too short."""

    files: tuple[Path, ...]
    channels: tuple[int, ...] = (0,)
    start: float = 0.0  # as a share of the first file

    def read(self, n_samples: int) -> Float[np.ndarray, "channels samples"]:
        parts = [self._channels_of(self.files[0])]
        first = int(self.start * parts[0].shape[1])
        for path in self.files[1:]:
            if sum(part.shape[1] for part in parts) < first + n_samples:
                parts.append(self._channels_of(path))
        joined = np.concatenate(parts, axis=1)
        if (
            not joined.size
            or not (clip := joined.take(range(first, first + n_samples), axis=1, mode="wrap")).any()
        ):
            raise FileError(self.files[0], "the part to be mixed is silent. Remove the file.")
        return clip

    def _channels_of(self, path: Path) -> Float[np.ndarray, "channels samples"]:
        samples = read_resampled(path)
        if len(samples) <= max(self.channels):
            raise FileError(path, f"needs {max(self.channels) + 1} channels. Copy it again.")
        return samples[list(self.channels)]


def demo_speakers() -> list[Speaker]:
    """The two voices that come with the package."""
    files = (DEMO_AUDIO / "dry.flac",)
    return [Speaker("ljspeech", "f", files, channel=0), Speaker("john", "m", files, channel=1)]


def read_speakers(folder: Path) -> list[Speaker]:
    """Everyone who speaks in `folder`, in an order that does not depend on the table's."""
    files = files_under(folder)
    table = next((f for f in files if f.parent == folder and f.name.lower() == SPEAKER_TABLE), None)
    found = defaultdict(list)
    for name, sex, path in _from_table(table, files) if table else _from_corpus(folder, files):
        found[name, sex].append(path)
    if len(found) < 2:
        raise FileError(
            folder,
            f"found {len(found)} speakers, and a mixture needs two. Give a folder of LibriSpeech, "
            f"of WSJ0 as WAV files, or with a {SPEAKER_TABLE} of columns file, speaker and sex.",
        )
    return [Speaker(*who, tuple(sorted(set(paths)))) for who, paths in sorted(found.items())]


def can_pair(speakers: Sequence[Speaker], sexes: Sequence[str]) -> bool:
    """Whether there is a different speaker for each of `sexes`."""
    return all(sum(one.sex == sex for one in speakers) >= sexes.count(sex) for sex in sexes)


def draw_clips(
    speakers: Sequence[Speaker], sexes: Sequence[str], rng: np.random.Generator
) -> tuple[Clip, ...]:
    """A clip for each of `sexes`, such as "fm", each from a different speaker."""
    left, clips = list(speakers), []
    for sex in sexes:
        speaker = left.pop(rng.choice([i for i, one in enumerate(left) if one.sex == sex]))
        chosen = rng.permutation(len(speaker.files))[:MAX_FILES_PER_CLIP]
        files = tuple(speaker.files[i] for i in chosen)
        clips.append(Clip(files, (speaker.channel,), start=rng.uniform(0, 0.2)))
    return tuple(clips)


def files_under(folder: Path) -> list[Path]:
    """Every file at any depth, less the hidden ones that archives and desktops leave."""
    if not folder.is_dir():
        raise FileError(
            folder, "is not a folder. Check its name, and unpack it if it is an archive."
        )
    return sorted(path for path in folder.rglob("[!.]*") if path.is_file())


def _from_table(table: Path, files: list[Path]) -> Iterator[tuple[str, str, Path]]:
    names = {path.relative_to(table.parent).as_posix(): path for path in files}
    alike = defaultdict(list)
    for spelling, path in names.items():
        alike[_folded(spelling)].append(path)
    sex_of: dict[str, str] = {}
    for line, row in read_table(table, ("file", "speaker", "sex")).items():
        file, name = Path(row["file"].replace("\\", "/")).as_posix(), _folded(row["speaker"])
        paths = [names[file]] if file in names else alike[_folded(file)]
        sex = SEXES.get(row["sex"].casefold())
        if not paths:
            raise FileError(table, f"line {line}: no file {file!r} in its folder. Mend the name.")
        if len(paths) > 1:
            raise FileError(table, f"line {line}: {file!r} fits {len(paths)} files. Rename one.")
        if not name or name.startswith("#"):
            raise FileError(table, f"line {line}: give the speaker a name, not {name!r}.")
        if sex is None:
            raise FileError(table, f"line {line}: give F or M as the sex, not {row['sex']!r}.")
        # A spreadsheet respells a name that looks like a number: 007 becomes 7 or 7.0.
        if number := re.fullmatch(r"(\d+)([.,]0+)?", name):
            name = str(int(number[1]))
        if sex_of.setdefault(name, sex) != sex:
            raise FileError(table, f"line {line}: speaker {name!r} is both F and M. Choose one.")
        yield name, sex, paths[0]


def _folded(name: str) -> str:
    """One spelling for any case, and for an accent as part of its letter or, as on a Mac, apart."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold())


def _from_corpus(folder: Path, files: list[Path]) -> Iterator[tuple[str, str, Path]]:
    """LibriSpeech's 19-198-0001.flac is by speaker 19, and WSJ0's 011c0201.wav by speaker 011."""
    above = [path for parent in folder.resolve().parents[:2] for path in parent.glob("*.[tT]*")]
    tables = [path for path in (*above, *files) if path.name.lower() in CORPUS_TABLES]
    sex_of = dict(pair for path in tables for pair in CORPUS_LINE.findall(read_text(path).lower()))
    audio = [path for path in files if path.suffix.lower() in (".flac", ".wav")]
    if not audio and any(path.suffix.lower() == ".wv1" for path in files):
        raise FileError(folder, "its .wv1 files are compressed. Convert them: sph2pipe -f wav")
    if not tables:
        raise FileError(
            folder,
            "has no table of speakers. Put LibriSpeech's SPEAKERS.TXT or WSJ0's wsj0-spkrinfo.txt "
            f"in it, or a {SPEAKER_TABLE} with the columns file, speaker and sex.",
        )
    for path in audio:
        stem = path.stem.lower()
        name = stem.partition("-")[0] if "-" in stem else stem[:3]
        if name in sex_of:
            yield name, sex_of[name], path
