"""Train the voice model. Run the same command again to carry on after an interruption."""

import argparse
from functools import partial
from pathlib import Path

from experiments.synthesis.material import read_folder
from experiments.voice.corpus import read_corpus
from experiments.voice.training import ROW, Settings, train
from jaxbss.io.formats import FileError


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.voice", description=__doc__)
    parser.add_argument("speech", type=Path, nargs="+", help="folders with a file for each talker")
    parser.add_argument("--noise", type=Path, required=True, help="a folder of noises")
    parser.add_argument("--out", type=Path, default=Path("results/voice"))
    for name, default in Settings._field_defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args(arguments)
    settings = Settings(*(getattr(args, name) for name in Settings._fields))
    if min(settings[:4]) <= 0 or settings.seed < 0 or settings.batch % ROW:
        parser.error(f"--seed must be from 0, all else above 0, and --batch a multiple of {ROW}")
    try:
        folders, noises = read_corpus(args.speech).learnt, read_folder(args.noise)
        args.out.mkdir(parents=True, exist_ok=True)
        train(folders, noises, args.out, settings, partial(print, flush=True))
    except (FileError, OSError, ValueError, FloatingPointError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
