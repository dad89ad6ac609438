"""Train the speech network. Run the same command again to carry on after an interruption."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from experiments.keeping import digest
from experiments.network.batches import Settings
from experiments.network.training import train
from experiments.synthesis.material import Material, audio_files, read_folder, without_silences
from jaxbss.io.formats import FileError
from jaxbss.talkers.network.weights import load_weights

LEAST_VOICES = 5  # a party of three, and others at the next table


def described(folder: Path) -> dict[str, Any]:
    files = [path.relative_to(folder).as_posix() for path in audio_files(folder)]
    return {"folder": folder.resolve().name, "files": files}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.network", description=__doc__)
    add = parser.add_argument
    add("speech", type=Path, nargs="+", help="folders of clean speech, one talker to a file")
    add("--noise", type=Path, required=True, help="a folder of noises, with no speech in them")
    add("--start", type=Path, help="the weights to begin with; by default those that are shipped")
    add("--out", type=Path, default=Path("results/network"))
    add("--jobs", type=int, default=1, help="processes that make scenes; the result is the same")
    for name, default in Settings._field_defaults.items():
        flag, is_switch = f"--{name.replace('_', '-')}", isinstance(default, bool)
        how = {"action": argparse.BooleanOptionalAction} if is_switch else {"type": type(default)}
        add(flag, default=default, **how)
    args = parser.parse_args(arguments)
    settings = Settings(*(getattr(args, name) for name in Settings._fields))
    if not (min(*settings[:3], args.scenes) > 0 <= min(args.seed, args.jobs) and args.pool >= 3):
        parser.error(
            "--steps, --batch, --rate and --scenes must be above 0, --pool above 2, and --seed "
            "and --jobs from 0"
        )
    try:
        start = load_weights(args.start)
        voices = [[*map(without_silences, read_folder(folder))] for folder in args.speech]
        if sum(map(len, voices)) < LEAST_VOICES:
            raise ValueError(f"a scene needs {LEAST_VOICES} talkers: give more files of speech")
        material = Material(voices, read_folder(args.noise))
        data = {"speech": [*map(described, args.speech)], "noise": described(args.noise)}
        args.out.mkdir(parents=True, exist_ok=True)
        header = {"data": data, "start": digest(start)}
        train(material, start, args.out, settings, header, partial(print, flush=True), args.jobs)
    except (FileError, OSError, ValueError, FloatingPointError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
