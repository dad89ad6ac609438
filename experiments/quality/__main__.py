"""Mean SDR improvement on random scenes, by group, as a Markdown table."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxbss
from experiments.intervals import Interval
from experiments.markdown import table
from experiments.quality import contenders
from experiments.quality.scenes import GROUPS, HALVES, Scene, scenes


def gain(scene: Scene, estimates: np.ndarray | None) -> float:
    if estimates is None or not np.isfinite(estimates).all():
        return np.nan
    scores = jaxbss.metrics.bss_eval_improvement(scene.images[:, 0], estimates, scene.mixture[0])
    return float(scores.sdr.mean())


def summary(scores: pd.DataFrame) -> Iterator[str]:
    """Means with their 95% intervals, which leave out failures. A peer gets its best frame."""
    scores = scores.assign(name=scores.contender.str.split(" @").str[0])
    means = scores.groupby(["name", "group", "contender"]).gain.transform("mean").fillna(-np.inf)
    best = scores.loc[means.groupby([scores.name, scores.group]).idxmax(), ["group", "contender"]]
    runs = scores.merge(best).groupby(["name", "group"], sort=False)
    tables = {
        "SDR gained, dB": runs.gain.agg(lambda gains: Interval.of(gains).plus_minus()),
        "failed runs": runs.gain.agg(lambda gains: f"{gains.isna().sum()} of {len(gains)}"),
        "best frame": runs.contender.agg(lambda names: names.iloc[0].partition(" @")[2]),
    }
    for title, cells in tables.items():
        if cells.any():
            wide = cells.unstack().loc[scores.name.unique(), scores.group.unique()].fillna("")
            yield table([title, *wide.columns], wide.reset_index().values)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.quality", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder laid out as in docs/quality.md")
    kinds = ["methods", "others", "default", "weights", "stages", "rates"]
    parser.add_argument("--compare", nargs="+", choices=kinds, default=kinds[:2])
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--half", choices=HALVES, default="held-out")
    parser.add_argument("--scenes", type=int, default=24, help="of each group")
    parser.add_argument("--csv", type=Path, help="also write every score to this file")
    args = parser.parse_args()
    if not (args.data / "speech/speakers.csv").is_file():
        parser.error(f"{args.data} has no speech/speakers.csv: see docs/quality.md for the layout")
    rows, shape = [], None
    for group in args.groups:
        for scene in sorted(scenes(args.data, group, args.half, args.scenes), key=_size):
            if shape != (shape := scene.images.shape):
                jax.clear_caches()  # a process can hold only so many compiled kernels
            for kind in args.compare:
                for name, estimates in getattr(contenders, kind)(scene):
                    rows.append((group, scene.name, name, gain(scene, estimates)))
            scores = pd.DataFrame(rows, columns=["group", "scene", "contender", "gain"])
            if args.csv:
                scores.to_csv(args.csv, index=False)
    print(*summary(scores), sep="\n\n")


def _size(scene: Scene) -> tuple[int, ...]:
    return scene.images.shape


if __name__ == "__main__":
    main()
