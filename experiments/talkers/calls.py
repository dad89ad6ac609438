"""Whether every sound of every line of a call is in some output, with no option given."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.random import Generator

import jaxbss
from experiments.markdown import table
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis import noises
from experiments.synthesis.draws import amplitude, levelled
from experiments.synthesis.material import read_folder, without_silences
from jaxbss.io.formats import FileError

KEPT = 0.5  # of a sound's amplitude
OTHERS = noises.music, noises.tones, noises.clatter, noises.machine, noises.traffic
LEAK, ECHO = -25, RATE // 8  # a loudspeaker's sound in its caller's line: dB, and samples late


class Sound(NamedTuple):
    kind: str
    line: int
    start: int
    samples: Float[np.ndarray, " samples"]

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.samples))


class Call(NamedTuple):
    lines: Float[np.ndarray, "lines samples"]
    sounds: list[Sound]


def call(voices: Sequence[np.ndarray], number: int, rng: Generator, seconds: int = 24) -> Call:
    """2 to 4 lines at 15 to 30 dB SNR, up to 20 dB apart in gain.

    The last caller of every second call says one word. The others take turns and put in words.
    Two sounds that are no speech lie on any lines, and in every fourth call a loudspeaker leaks.
    """
    count, length = 2 + number % 3, seconds * RATE
    chosen = rng.choice(len(voices), count, replace=False)
    speech = [np.resize(np.float32(without_silences(voices[k])), length) for k in chosen]
    talking, sounds, start = count - number % 2, [], RATE // 2

    def word(line: int, size: float) -> Sound:
        cuts = speech[line][: length // (n := round(size * RATE)) * n].reshape(-1, n)
        loudest = cuts[cuts.var(1).argmax()]
        return Sound("a word", line, rng.integers(length - n), _faded(levelled(loudest)))

    while (size := min(round(rng.uniform(1.5, 4) * RATE), length - start)) > RATE:
        line = len(sounds) % talking
        said = speech[line][start : start + size]
        sounds.append(Sound("a turn", line, start, _faded(levelled(said))))
        start += size + round(rng.uniform(-0.3, 0.8) * RATE)
    sounds += [word(line, rng.uniform(0.2, 0.45)) for line in range(talking)]
    sounds += [word(count - 1, rng.choice([0.35, 0.7]))._replace(kind="the only word")] * (
        number % 2
    )
    for make in rng.choice(OTHERS, 2):
        other = np.resize(make(rng), round(rng.uniform(1, 6) * RATE))
        other = _faded(levelled(other)) * amplitude(rng.uniform(-10, 0))
        sounds.append(
            Sound("no speech", rng.integers(count), rng.integers(length - len(other)), other)
        )

    gains = 0.05 * amplitude(rng.uniform(-20, 0, count))
    sounds = [one._replace(samples=one.samples * gains[one.line]) for one in sounds]
    lines = (
        rng.normal(size=(count, length)) * (gains * amplitude(-rng.uniform(15, 30, count)))[:, None]
    )
    for one in sounds:
        lines[one.line, one.span] += one.samples
    if number % 4 == 2:
        lines[1, ECHO:] += amplitude(LEAK) * gains[1] / gains[0] * lines[0, :-ECHO]
    return Call(np.float32(lines), sounds)


def kept(scene: Call, outputs: Float[np.ndarray, "outputs samples"]) -> list[float]:
    """The gain of each sound in the outputs' sum, fitted along with all else that sounds then."""

    def gain(sound: Sound) -> float:
        rest = np.float64(scene.lines[:, sound.span])
        rest[sound.line] -= sound.samples
        parts = np.vstack([sound.samples, rest])
        return np.linalg.lstsq(parts.T, outputs[:, sound.span].sum(0))[0][0]

    return list(map(gain, scene.sounds))


def _faded(x: np.ndarray) -> np.ndarray:
    ramp = np.arange(len(x)) / (0.02 * RATE)
    return x * np.minimum(ramp, ramp[::-1]).clip(max=1)


def _talkers(x: np.ndarray) -> np.ndarray:
    found = jaxbss.find_talkers(x, RATE)
    return np.vstack([found.signals, found.background])


WAYS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "separate": lambda x: np.asarray(jaxbss.separate(x, RATE)),
    "find_talkers": _talkers,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.talkers.calls", description=__doc__
    )
    parser.add_argument("speech", type=Path, help="a folder with a file for each talker")
    parser.add_argument("--calls", type=int, default=24)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    args = parser.parse_args(arguments)
    try:
        voices = read_folder(args.speech)
    except (FileError, OSError) as error:
        parser.exit(1, f"{error}\n")
    warnings.simplefilter("ignore", jaxbss.SeparationWarning)
    rows = []
    for number in range(args.calls):
        scene = call(voices, number, np.random.default_rng(number))
        for way in args.ways:
            gains = kept(scene, WAYS[way](scene.lines))
            rows += [(way, one.kind, gain) for one, gain in zip(scene.sounds, gains, strict=True)]
    groups = pd.DataFrame(rows, columns=["way", "kind", "gain"]).groupby(["way", "kind"]).gain
    body = ([*key, len(g), (g >= KEPT).sum(), f"{g.min():.2f}"] for key, g in groups)
    print(table(["function", "sound", "how many", "kept", "least gain"], body))


if __name__ == "__main__":
    main()
