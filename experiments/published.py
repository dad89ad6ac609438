"""`separate` beside published systems, on the clips of their own demonstration pages.

FOLDER holds NAME.flac, NAME.ref.flac with a channel for each talker at microphone 0, and
published.json, which gives each system's mean SDR on each clip: {"NAME": {"system": 15.2}}.
"""

import argparse
import json
from pathlib import Path

import pandas as pd

import jaxbss
from jaxbss.cli.options import parse_channels
from jaxbss.io.audio import read_audio


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.published", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--channels", type=parse_channels, help="as in 0,2,4")
    parser.add_argument("--clips", default="", help="only those that start with these characters")
    parser.add_argument("--systems", default="", help="only those whose names end with this")
    parser.add_argument("--csv", type=Path, help="keep every score here, and resume from it")
    args = parser.parse_args()
    clips = json.loads((args.folder / "published.json").read_bytes())
    clips = {name: one for name, one in clips.items() if name[0] in (args.clips or name)}

    def example(name: str) -> jaxbss.Example:
        x, rate = read_audio(args.folder / f"{name}.flac")
        references, _ = read_audio(args.folder / f"{name}.ref.flac")
        return jaxbss.Example(name, x[list(args.channels or range(len(x)))], references, rate)

    ours = jaxbss.evaluate(map(example, clips), {"separate": "auto"}, output=args.csv)
    theirs = [
        {"example": name, "method": system, "sdr": sdr}
        for name, systems in clips.items()
        for system, sdr in systems.items()
        if system.endswith(args.systems)
    ]
    print(jaxbss.summarize(pd.concat([ours, pd.DataFrame(theirs)]), ["sdr"]).to_markdown(1))


if __name__ == "__main__":
    main()
