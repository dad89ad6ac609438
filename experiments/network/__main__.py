"""Train the speech network. Run the same command again to carry on after an interruption."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from experiments.network.batches import Settings
from experiments.network.training import train
from experiments.rooms import read_resampled
from jaxbss.files.errors import FileError
from jaxbss.files.formats import READABLE_SUFFIXES


def read_folder(folder: Path) -> list[np.ndarray]:
    """The first channel of each file at any depth, in 16 bits: an hour takes 115 MB."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in READABLE_SUFFIXES)
    signals = (read_resampled(path)[0] for path in paths)
    sounds = [np.int16(x / abs(x).max() * 32767) for x in signals if x.any()]
    if not sounds:
        raise FileError(folder, "holds no sound. Give a folder of audio files.")
    return sounds


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.network", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of clean speech, one talker to a file")
    parser.add_argument("noise", type=Path, help="a folder of noises, with no speech in them")
    parser.add_argument("--out", type=Path, default=Path("results/network"))
    for name, default in Settings._field_defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args(arguments)
    settings = Settings(*(getattr(args, name) for name in Settings._fields))
    if not (min(settings[:3]) > 0 and settings.pool >= 3 and settings.seed >= 0):
        parser.error("--steps, --batch and --rate must be above 0, --pool above 2, --seed from 0")
    try:
        speech, noise = read_folder(args.speech), read_folder(args.noise)
        args.out.mkdir(parents=True, exist_ok=True)
        train(speech, noise, args.out, settings, partial(print, flush=True))
    except (FileError, OSError, ValueError, FloatingPointError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
