"""Compare `find_talkers` with the other libraries, and print Markdown tables."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.intervals import Interval
from experiments.markdown import table
from experiments.speech import files_under, read_speakers
from experiments.talkers import contenders, judges
from experiments.talkers.scenes import KINDS, Scene, voices_of
from jaxbss.io.formats import READABLE_SUFFIXES


def scores(scene: Scene, others: list[str], with_words: bool) -> Iterator[dict[str, object]]:
    """A row for each contender and talker."""
    plain = judges.best_microphones(scene.targets, scene.mixture)
    truths = [judges.words(one.target, scene.rate) if with_words else [] for one in plain]
    for name, outputs in contenders.outputs(scene, others):
        tracks = judges.matched(scene.targets, scene.mixture, outputs)
        for track, microphone, truth in zip(tracks, plain, truths, strict=True):
            heard = judges.words(track.signal, scene.rate) if with_words else []
            yield {
                "contender": name,
                "sdr": track.sdr,
                "gain": track.sdr - microphone.sdr,
                "stoi": judges.stoi(track, scene.rate),
                "errors": judges.word_errors(truth, heard),
                "words": len(truth),
                "counted": len(outputs) == len(tracks),
                "empty": not len(outputs),
            }


def summary(rows: pd.DataFrame) -> Iterator[str]:
    """Each interval is over scenes, since the talkers of one are not independent."""
    scenes = rows.groupby(["contender", "kind", "scene"], sort=False).mean()
    totals = rows.groupby(["contender", "kind", "scene"], sort=False)[["errors", "words"]].sum()
    groups = scenes.groupby(["contender", "kind"], sort=False)
    figures = {
        "SDR, dB": groups.sdr.agg(lambda x: Interval.of(x).plus_minus()),
        "STOI": groups.stoi.agg(lambda x: Interval.of(x).plus_minus(".2f")),
    }
    if rows.words.any():
        spoken = totals[totals.words > 0].groupby(["contender", "kind"], sort=False)
        rates = spoken.apply(lambda one: Interval.of_ratio(one.errors, one.words).plus_minus(".0%"))
        figures["word errors"] = rates
    for title, cells in figures.items():
        wide = cells.unstack()
        order = [kind for kind in rows.kind.unique() if kind in wide]
        wide = wide.loc[rows.contender.unique(), order].fillna("")
        yield table([title, *wide.columns], wide.reset_index().values)
    ours = rows[rows.contender == contenders.OURS].groupby(["kind", "scene"], sort=False).counted
    yield "Right counts: " + ", ".join(
        f"{kind} {right.sum()} of {len(right)}" for kind, right in ours.all().groupby("kind")
    )
    empty = scenes["empty"].groupby("contender", sort=False).sum().iloc[1:]
    yield "Scenes with no output: " + ", ".join(f"{name} {n:.0f}" for name, n in empty.items())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.talkers", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of speech, as for experiments.paper")
    parser.add_argument("noises", type=Path, nargs="+", help="files or folders of noise")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--scenes", type=int, default=24, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--words", nargs="*", choices=KINDS, default=["noisy", "meeting", "halls"])
    others = list(contenders.OTHERS)
    parser.add_argument("--others", nargs="*", choices=others, default=others)
    args = parser.parse_args()
    rows = []
    try:
        voices = voices_of(read_speakers(args.speech))
        noises = [
            f for path in args.noises for f in (files_under(path) if path.is_dir() else [path])
        ]
        if not (noises := [f for f in noises if f.suffix.lower() in READABLE_SUFFIXES]):
            raise ValueError("found no noises: give audio files, or folders that hold some")
        for kind in args.kinds:
            for number in range(args.scenes):
                print(kind, number, file=sys.stderr, flush=True)
                scene = KINDS[kind](
                    voices, noises, number, np.random.default_rng([args.seed, number])
                )
                labels = {"kind": kind, "scene": number}
                rows += [labels | row for row in scores(scene, args.others, kind in args.words)]
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(*summary(pd.DataFrame(rows)), sep="\n\n")


if __name__ == "__main__":
    main()
