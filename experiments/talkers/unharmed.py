"""Whether `find_talkers` does harm to one talker: in a quiet room, or in real noise."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from experiments.intervals import Interval
from experiments.markdown import table
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.rooms import play, read_resampled
from experiments.synthesis.material import audio_files
from experiments.talkers import contenders, judges, scenes
from jaxbss.io.formats import FileError

CLEAN, SECONDS = 25, 8  # dB at which speech counts as unharmed, and a clip's length
LABELLER = "openai/whisper-small"


def alone(voice: Float[np.ndarray, " samples"], rng: Generator) -> float:
    """The SDR of the best track of one talker in a quiet, dry room; NaN if there is no track."""
    voice = voice - voice.mean()  # some readings have a DC offset, which is no speech
    x = scenes.with_hiss(play(voice[None], scenes.circle(1, 2, 0.16, rng))[0], 50, rng)
    tracks = contenders.found(scenes.Scene(x[None], x))
    return max(judges.sdrs(mic, tracks).max() for mic in x) if len(tracks) else np.nan


def clean_row(folder: Path, n_clips: int) -> list[object]:
    rng = np.random.default_rng(0)
    files = rng.permutation(audio_files(folder))[:n_clips]
    sdrs = np.array([alone(read_resampled(path)[0, : SECONDS * RATE], rng) for path in files])
    return [folder.name, len(sdrs), (sdrs >= CLEAN).sum(), Interval.of(sdrs).plus_minus()]


def real_row(path: Path) -> list[object]:
    """The best channel is the one whose transcript is nearest to those of all the others."""
    x = read_resampled(path)
    labels = [judges.words(channel, RATE, LABELLER) for channel in x]
    best = np.argmin([sum(judges.word_errors(other, one) for other in labels) for one in labels])
    tracks = contenders.found(scenes.Scene(x[None], x))

    def errors(signals: Sequence[np.ndarray]) -> int:
        found = (judges.word_errors(labels[best], judges.words(y, RATE)) for y in signals)
        return min(found, default=len(labels[best]))

    return [path.stem, len(labels[best]), errors([x[best]]), len(tracks), errors(tracks)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.talkers.unharmed", description=__doc__
    )
    add = parser.add_argument
    add("--clean", type=Path, nargs="+", default=[], help="folders of clean speech")
    add("--clips", type=int, default=24, help="from each of those folders")
    add("--real", type=Path, nargs="+", default=[], help="recordings of one talker in noise")
    args = parser.parse_args(arguments)
    if not (args.clean or args.real) or args.clips < 1:
        parser.error("give --clean or --real, and --clips from 1")
    try:
        if args.clean:
            header = ["speech", "clips", f"at {CLEAN} dB or more", "SDR, dB"]
            print(table(header, [clean_row(folder, args.clips) for folder in args.clean]), "\n")
        if args.real:
            header = ["recording", "words", "errors at the best channel", "tracks", "their errors"]
            print(table(header, map(real_row, args.real)))
    except (FileError, OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
