"""Corpora as sequences of examples. All files are checked at once, and each is read when needed."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.io.audio import open_recording
from jaxbss.io.formats import READABLE_SUFFIXES, FileError
from jaxbss.options import require_choice

__all__ = ["folders", "sisec", "sms_wsj"]

# The parts of each kind of reference, by their keys in SMS-WSJ's JSON.
SMS_WSJ_PARTS = {
    "image": ("speech_reverberation_early", "speech_reverberation_tail"),
    "early": ("speech_reverberation_early",),
    "source": ("speech_source",),
}


class Example(NamedTuple):
    """A mixture with its right answer.

    Attributes:
        name: what the table calls it. No two examples of a data set have the same.
        mixture: (channels, samples).
        references: the true sources as channel 0 hears them, (sources, samples).
        sample_rate: in hertz.

    Example:
        >>> demo = jaxbss.demo_recording()
        >>> jaxbss.Example("demo", demo.mixture, demo.images[:, 0], 16_000).references.shape
        (2, 128000)
    """

    name: str
    mixture: Float[Any, "channels samples"]
    references: Float[Any, "sources samples"]
    sample_rate: float


def folders(
    root: str | PathLike[str],
    *,
    mixture: str = "mix",
    sources: Sequence[str] = ("s1", "s2"),
    channels: Sequence[int] | None = None,
) -> Sequence[Example]:
    """Parallel folders with files of the same names, as in WHAMR!, wsj0-2mix and LibriMix.

    Args:
        root: the folder that holds the others.
        mixture: the folder of the mixtures.
        sources: a folder for each source. A mono file is taken as it is, and any other at the
            first of `channels`.
        channels: the microphones to use, counted from 0. By default, all.

    Raises:
        ValueError: naming a file that is missing, or whose length or rate is not its mixture's.

    Example:
        >>> import pathlib, soundfile
        >>> demo = jaxbss.demo_recording()
        >>> for name, x in zip(("mix", "s1", "s2"), (demo.mixture, *demo.images)):
        ...     pathlib.Path("tt", name).mkdir(parents=True)
        ...     soundfile.write(f"tt/{name}/a.wav", x.T, 16_000)
        >>> jaxbss.datasets.folders("tt")[0].name
        'a'
    """
    if isinstance(sources, str) or not sources or len(set(sources)) < len(sources):
        raise ValueError(f"sources must list a different folder for each source, not {sources!r}")
    found = {name: _audio_in(Path(root, name)) for name in (mixture, *sources)}
    names = {name: path for files in found.values() for name, path in files.items()}
    for folder, files in found.items():
        if missing := sorted(names.keys() - files.keys()):
            raise FileError(
                Path(root, folder, missing[0] + names[missing[0]].suffix),
                f"is missing, but {names[missing[0]]} is there. The folder lacks {len(missing)} "
                f"of {len(names)} files. Add them, or remove their partners.",
            )
    entries = [
        _Entry(name, path, [[found[source][name]] for source in sources])
        for name, path in found[mixture].items()
    ]
    return _checked(entries, channels)


def sms_wsj(
    path: str | PathLike[str],
    split: str = "test_eval92",
    *,
    references: Literal["image", "early", "source"] = "image",
    channels: Sequence[int] | None = None,
) -> Sequence[Example]:
    """SMS-WSJ (Drude, Heitkaemper, Boeddeker and Haeb-Umbach, 2019), from its `sms_wsj.json`.

    Args:
        path: the JSON file. A relative path in it starts from that file's folder.
        split: "train_si284", "cv_dev93" or "test_eval92".
        references: each talker's reverberant image, its early part, or the padded dry source.
        channels: the microphones to use, counted from 0. By default, all.

    Example:
        >>> data = jaxbss.datasets.sms_wsj("sms_wsj.json", channels=[0, 2, 4])  # doctest: +SKIP
    """
    require_choice("references", references, SMS_WSJ_PARTS)
    path = Path(path)

    def entry(name: str, files: dict[str, Any]) -> _Entry:
        talkers = zip(*(files[key] for key in SMS_WSJ_PARTS[references]), strict=True)
        parts = [[path.parent / part for part in talker] for talker in talkers]
        return _Entry(name, path.parent / files["observation"], parts)

    try:
        splits = json.loads(path.read_bytes())["datasets"]
        entries = [entry(name, one["audio_path"]) for name, one in splits.get(split, {}).items()]
    except OSError as error:
        raise FileError.unreadable(path, error) from None
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        cure = "Give the sms_wsj.json that the corpus writes with write_all=True."
        raise FileError(path, f"is not as expected ({error!r}). {cure}") from None
    if not entries:
        raise FileError(path, f"has no examples in {split!r}. Choose from: {', '.join(splits)}.")
    return _checked(entries, channels)


def sisec(
    folder: str | PathLike[str], *, channels: Sequence[int] | None = None
) -> Sequence[Example]:
    """SiSEC's development sets: each `NAME_mix.wav`, with the images from `NAME_sim_1.wav` on.

    Args:
        folder: where `dev1.zip` or its like was unpacked.
        channels: the microphones to use, counted from 0. By default, all.

    Example:
        >>> data = jaxbss.datasets.sisec("dev1")  # doctest: +SKIP
    """
    files, counts = _audio_in(Path(folder)), dict[str, int]()
    for match in filter(None, (re.fullmatch(r"(.+)_(?:mix|sim_(\d\d?))", name) for name in files)):
        # A name such as dev1_male4 says how many talk, and the music has three instruments.
        said = re.search(r"male(\d)_|(?:no|w)drums_", Path(match[1]).name)
        least = int(said[1] or 3) if said else 2
        counts[match[1]] = max(counts.get(match[1], least), int(match[2] or 0))
    if not counts:
        raise FileError(folder, "has no file like dev1_male3_inst_mix.wav. Keep SiSEC's names.")

    def file(name: str) -> Path:
        return files.get(name, Path(folder, f"{name}.wav"))

    entries = [
        _Entry(name, file(f"{name}_mix"), [[file(f"{name}_sim_{j + 1}")] for j in range(count)])
        for name, count in counts.items()
    ]
    return _checked(entries, channels)


class _Entry(NamedTuple):
    name: str
    mixture: Path
    sources: list[list[Path]]  # each is the sum of its files


@dataclass(frozen=True, repr=False)
class _Corpus(Sequence[Example]):
    entries: list[_Entry]
    channels: Sequence[int] | None

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Corpus(self.entries[index], self.channels)
        name, mixture, sources = self.entries[index]
        with open_recording(mixture, channels=self.channels) as file:
            x, rate = file.read(0, file.n_samples), file.sample_rate
        references = [sum(map(self._reference, parts)) for parts in sources]
        return Example(name, x, np.stack(references), rate)

    def _reference(self, path: Path) -> Float[np.ndarray, " samples"]:
        with open_recording(path) as file:
            x = file.read(0, file.n_samples)
        return x[self.channels[0] if self.channels and len(x) > 1 else 0]


def _checked(entries: list[_Entry], channels: Sequence[int] | None) -> _Corpus:
    channels = None if channels is None else [int(channel) for channel in channels]

    def size(path: Path, wanted: list[int], may_be_mono: bool) -> str:
        with open_recording(path) as file:
            wrong = [channel for channel in wanted if not 0 <= channel < file.n_channels]
            if wrong and not (may_be_mono and file.n_channels == 1):
                cause = f"has no channel {wrong[0]}: its last is {file.n_channels - 1}"
                raise FileError(path, f"{cause}. Choose other channels.")
            return f"{file.n_samples} samples at {file.sample_rate} Hz"

    for _, mixture, sources in entries:
        expected = size(mixture, channels or [], may_be_mono=False)
        for path in (path for parts in sources for path in parts):
            if (found := size(path, (channels or [])[:1], may_be_mono=True)) != expected:
                cure = "Give a mixture and its sources one length and rate."
                raise FileError(path, f"has {found}, and {mixture} has {expected}. {cure}")
    return _Corpus(entries, channels)


def _audio_in(folder: Path) -> dict[str, Path]:
    """By their paths within the folder, less the suffix. Hidden files are left out."""
    if not folder.is_dir():
        beside = sorted(path.name for path in folder.parent.glob("*/"))
        cure = f"Beside it are: {', '.join(beside[:20])}." if beside else "Check the name."
        raise FileError(folder, f"is no folder. {cure}")
    files: dict[str, Path] = {}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).with_suffix("").as_posix()
        is_audio = path.suffix.lower() in READABLE_SUFFIXES and "/." not in f"/{name}"
        if is_audio and files.setdefault(name, path) != path:
            raise FileError(path, f"has the name of {files[name]}. Remove one of them.")
    if not files:
        raise FileError(folder, "holds no audio files. Check the name.")
    return files
