"""Mean SDR improvement on random scenes, by group, as a Markdown table."""

import argparse
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

import jaxbss
from experiments.intervals import Interval
from experiments.markdown import table
from experiments.quality import contenders
from experiments.quality.scenes import GROUPS, HALVES, RATE, Scene, scenes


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


def leads(scores: pd.DataFrame) -> Iterator[str]:
    """The lead of `auto` over the other library of the highest mean, paired by scene."""
    rows = []
    for group, own in scores.groupby("group", sort=False):
        gains = own.pivot(index="example", columns="contender", values="gain")
        if "auto" in gains and len(means := gains.filter(like=" @").mean().dropna()):
            lead = Interval.of(gains.auto - gains[means.idxmax()])
            rows.append([group, means.idxmax(), lead.n, lead.plus_minus()])
    if rows:
        yield table(["group", "the best other", "scenes", "the lead of auto, dB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.quality", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder laid out as in docs/quality.md")
    kinds = ["methods", "others", "default", "weights", "stages", "rates"]
    parser.add_argument("--compare", nargs="+", choices=kinds, default=kinds[:2])
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--half", choices=HALVES, default="held-out")
    parser.add_argument("--scenes", type=int, default=24, help="of each group")
    parser.add_argument("--csv", type=Path, help="keep every score here, and resume from it")
    args = parser.parse_args()
    if not (args.data / "speech/speakers.csv").is_file():
        parser.error(f"{args.data} has no speech/speakers.csv: see docs/quality.md for the layout")
    tables = []
    for group in args.groups:
        drawn = sorted(scenes(args.data, group, args.half, args.scenes), key=_counts)
        for counts, alike in groupby(drawn, _counts):
            methods = {}
            for kind in args.compare:
                methods |= getattr(contenders, kind)(*counts)
            data = [jaxbss.Example(s.name, s.mixture, s.images[:, 0], RATE) for s in alike]
            tables.append(jaxbss.evaluate(data, methods, output=args.csv).assign(group=group))
    rows = pd.concat(tables).rename(columns={"method": "contender"})
    runs = rows.groupby(["group", "example", "contender"], sort=False).sdr_improvement
    scores = runs.agg(lambda gains: gains.mean(skipna=False)).reset_index(name="gain")
    print(*summary(scores), *leads(scores), sep="\n\n")


def _counts(scene: Scene) -> tuple[int, ...]:
    return scene.images.shape[:2]


if __name__ == "__main__":
    main()
