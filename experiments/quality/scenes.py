"""Seeded random scenes with known sources, in groups that each vary one thing."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from experiments.quality.songs import stems
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.rooms import Responses, SimulatedRoom, play
from experiments.synthesis.material import audio_files

SECONDS = 8
CLIP_SECONDS = (2, 4, 30)
GROUPS = (
    *("rooms", "reverb", "levels", "noise", "lengths", "music"),
    *("arrays", "under3", "under4", "songs", "stems"),
)
# Defaults are tuned on one half of each group and reported on the other.
HALVES = ("tuning", "held-out")


class Scene(NamedTuple):
    name: str
    images: Float[np.ndarray, "sources channels samples"]
    mixture: Float[np.ndarray, "channels samples"]  # the images and any noise


def scenes(data: Path, group: str, half: str, count: int = 24) -> Iterator[Scene]:
    """`data` holds speech/ (with speakers.csv), rir/reverb2014/, sisec/ and music/."""
    for index in range(count):
        rng = np.random.default_rng([GROUPS.index(group), HALVES.index(half), index])
        yield _scene(data, group, half, index, rng)


def _scene(data: Path, group: str, half: str, index: int, rng: np.random.Generator) -> Scene:
    n_sources = {"under3": 3, "under4": 4, "arrays": 2 + index // 3 % 2}.get(group, 2)
    n_channels = 4 if group == "arrays" else 2
    if group == "songs" and index % 2:
        n_sources, n_channels = 3, 4
    seconds = CLIP_SECONDS[index // 4 % 3] if group == "lengths" else SECONDS
    if group == "music":
        dry = _instruments(sorted(data.glob("sisec/*drums*_src_*.wav")), seconds, rng)
    elif group == "stems":
        songs = sorted(path for path in (data / "music").iterdir() if path.is_dir())
        dry = _instruments(audio_files(songs[index % len(songs)]), seconds, rng)
    elif group == "songs":
        dry = stems(n_sources, seconds, rng)
    else:
        dry = talkers(data, half, n_sources, seconds, rng)
    responses = (
        _measured(data, rng) if group == "reverb" else random_room(n_sources, n_channels, rng)
    )
    images = play(dry, responses)
    if group == "levels":
        images[1] *= 10 ** (-rng.uniform(3, 10) / 20)
    mixture = images.sum(0)
    if group == "noise":
        noise = pink_noise(mixture.shape, rng)
        mixture += noise * mixture.std() / noise.std() * 10 ** (-rng.uniform(10, 30) / 20)
    return Scene(f"{group}-{index}", images.astype(np.float32), mixture.astype(np.float32))


def talkers(
    data: Path, half: str, count: int, seconds: int, rng: np.random.Generator
) -> Float[np.ndarray, "sources samples"]:
    """The halves share no talker. A long clip is several utterances from one place."""
    with open(data / "speech/speakers.csv") as table:
        files = [row["file"] for row in csv.DictReader(table)][HALVES.index(half) :: 2]
    chosen = rng.choice(files, (count, -(-seconds // 10)), replace=False)
    utterances = [[soundfile.read(data / "speech" / name)[0] for name in row] for row in chosen]
    joined = [np.concatenate([x[: 10 * RATE] / x.std() for x in row]) for row in utterances]
    return np.array([x[-seconds * RATE :] for x in joined])


def _instruments(
    files: list[Path], seconds: int, rng: np.random.Generator
) -> Float[np.ndarray, "sources samples"]:
    start = int(rng.integers(2 * RATE))
    chosen = rng.choice(len(files), 2, replace=False)
    return np.array([soundfile.read(files[i])[0][start : start + seconds * RATE] for i in chosen])


def _measured(data: Path, rng: np.random.Generator) -> Responses:
    """Two directions in one REVERB room, on two of the eight microphones."""
    room, mics = rng.choice(["Small", "Medium", "Large"]), rng.choice(8, 2, replace=False)
    names = [f"RIR_{room}Room1_{rng.choice(['near', 'far'])}_Angl{side}.wav" for side in "AB"]
    responses = [soundfile.read(data / "rir/reverb2014" / name)[0].T[mics] for name in names]
    return np.array([h[:, abs(h).max(0).argmax() - 100 :][:, :12_000] for h in responses])


def random_room(n_sources: int, n_channels: int, rng: np.random.Generator) -> Responses:
    """A line of microphones 3 to 50 cm apart, and sources 1 to 2 m away, 25° apart or more."""
    spacing = np.exp(rng.uniform(np.log(0.03), np.log(0.5))) / (n_channels - 1) ** 0.5
    slack = np.sort(rng.uniform(0, 150 - 25 * (n_sources - 1), n_sources))
    return SimulatedRoom(
        t60=rng.uniform(0.16, 0.5),
        mics=tuple(spacing * (np.arange(n_channels) - (n_channels - 1) / 2)),
        degrees=tuple(rng.permutation(slack + 25 * np.arange(n_sources) - 75)),
        distance=rng.uniform(1, 2),
        size=tuple(rng.uniform([5, 5, 2.5], [9, 8, 3.5])),
    ).responses()


def pink_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Independent at each microphone, and flat below 100 Hz."""
    hertz = np.fft.rfftfreq(shape[-1], 1 / RATE)
    spectrum = np.fft.rfft(rng.standard_normal(shape)) / np.sqrt(np.maximum(hertz, 100))
    return np.fft.irfft(spectrum, shape[-1])
