"""Mean SDR improvement on random scenes, by group, as a Markdown table."""

import argparse
from itertools import islice
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxbss
from experiments.markdown import table
from experiments.quality import contenders
from experiments.quality.scenes import GROUPS, HALVES, Scene, scenes


def gain(scene: Scene, estimates: np.ndarray | None) -> float:
    if estimates is None or not np.isfinite(estimates).all():
        return np.nan
    scores = jaxbss.metrics.bss_eval_improvement(scene.images[:, 0], estimates, scene.mixture[0])
    return float(scores.sdr.mean())


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    """Means leave out failures. A peer gets its better frame in each group."""
    means = scores.pivot_table("gain", "contender", "group", sort=False)
    best = means.groupby(lambda name: name.split(" @")[0], sort=False).max()
    failed = scores.gain.isna().groupby(scores.contender.str.split(" @").str[0])
    cells = best.map(lambda value: "" if np.isnan(value) else f"{value:.1f}")
    cells["failed runs"] = failed.sum().astype(str) + " of " + failed.size().astype(str)
    return cells.rename_axis(index="", columns=None).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.quality", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with speech/, rir/reverb2014/ and sisec/")
    kinds = ["methods", "others", "weights", "stages", "rates"]
    parser.add_argument("--compare", nargs="+", choices=kinds, default=kinds[:2])
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--half", choices=HALVES, default="held-out")
    parser.add_argument("--scenes", type=int, help="use only the first so many of each group")
    parser.add_argument("--csv", type=Path, help="also write every score to this file")
    args = parser.parse_args()
    if not (args.data / "speech/speakers.csv").is_file():
        parser.error(f"{args.data} has no speech/speakers.csv: see docs/quality.md for the layout")
    rows, shape = [], None
    for group in args.groups:
        for scene in islice(scenes(args.data, group, args.half), args.scenes):
            if shape != (shape := scene.images.shape):
                jax.clear_caches()  # a process can hold only so many compiled kernels
            for kind in args.compare:
                for name, estimates in getattr(contenders, kind)(scene):
                    rows.append((group, scene.name, name, gain(scene, estimates)))
            scores = pd.DataFrame(rows, columns=["group", "scene", "contender", "gain"])
            if args.csv:
                scores.to_csv(args.csv, index=False)
    cells = summary(scores)
    print(table(cells.columns, cells.values))


if __name__ == "__main__":
    main()
