"""Fit the diarization's record, on voices that the voice model has not heard.

Scenes and pieces are kept in the output folder, so a second run is quick.
"""

import argparse
import multiprocessing
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.diarization import labelling, people, thresholds
from experiments.diarization.classifiers import fitted, pooled
from experiments.diarization.scenes import (
    clip,
    clip_in_public,
    exchange,
    extreme,
    scene,
    utterance,
)
from experiments.diarization.stored import made, studied
from experiments.keeping import digest
from experiments.markdown import table
from jaxbss.io.formats import FileError
from jaxbss.talkers.diarization.record import Record, save_record
from jaxbss.talkers.network.weights import load_weights
from jaxbss.talkers.voice.embedding import load_voice_weights

FOLDS = 3
# How many there are of each, as a share of --scenes.
SERIES = {scene: 1, clip: 1, clip_in_public: 1, extreme: 0.4, utterance: 0.4, exchange: 0.25}
# These give `same_place` cases enough. A bystander's place would be labelled as the noise's.
FOR_PLACES = "scene-", "clip-"

Scenes = Mapping[str, Callable[[], labelling.Labelled]]  # by name


def folds(items: Sequence[Any]) -> list[tuple[list[Any], list[Any]]]:
    """Each time all but a part to fit on, and that part to try it on."""
    parts = [list(items[k::FOLDS]) for k in range(FOLDS)]
    return [([x for other in parts if other is not part for x in other], part) for part in parts]


def fit_places(scenes: Scenes, out: Path, n_steps: int, mapped: Callable = map) -> Record:
    study = partial(studied, out / f"places-{digest(load_weights())}", labelling.place_cases)
    names = [name for name in scenes if name.startswith(FOR_PLACES)]
    found = mapped(study, names, [scenes[name] for name in names])
    cases = [pooled(one) for one in found if one]
    tried = [(fitted(pooled(rest), n_steps), pooled(part)) for rest, part in folds(cases)]
    odds = np.concatenate([classifier(part.cues) for classifier, part in tried])
    threshold = thresholds.of_places(odds, pooled([part for _, part in tried]))
    return Record(fitted(pooled(cases), n_steps), None, None, threshold, 0, 0, 0, -np.inf)


def fit_people(
    examples: Sequence[labelling.Example], record: Record, n_steps: int, mapped: Callable = map
) -> tuple:
    """The record, and each scene's score under classifiers that were fitted without it."""
    seeds = range(len(examples))
    cases = list(mapped(people.first_round, examples, seeds))
    for is_last in (False, True):
        record = people.with_classifiers(record, cases, n_steps)
        cases = list(mapped(partial(people.later_round, record, is_last), examples, seeds))
    trials = []
    for rest, part in folds(seeds):
        refitted = people.with_classifiers(record, [cases[k] for k in rest], n_steps)
        trials += mapped(partial(thresholds.Trial, record=refitted), [examples[k] for k in part])
    chosen = thresholds.of_people(trials)
    record = people.with_classifiers(record, cases, n_steps)._replace(**chosen)
    return record, pd.DataFrame([trial.score(**chosen) for trial in trials])


def fit(
    scenes: Scenes, out: Path, n_steps: int, mapped: Callable = map
) -> tuple[Record, pd.DataFrame]:
    record, voice = fit_places(scenes, out, n_steps, mapped), jax.device_put(load_voice_weights())
    folder = out / f"pieces-{digest((load_weights(), voice, record))}"
    study = partial(studied, folder, partial(labelling.example_of, voice=voice, record=record))
    found = mapped(study, scenes, scenes.values())
    return fit_people([one for one in found if one], record, n_steps, mapped)


def summary(scores: pd.DataFrame) -> str:
    rows = [
        (
            kind,
            len(one),
            *(f"{x.mean():.0%}" for x in (one.surplus == 0, one.surplus > 0, one.confusion)),
        )
        for kind, one in [*scores.groupby("kind"), ("all", scores)]
    ]
    return table(["kind", "scenes", "count right", "too many", "speech misplaced"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.diarization", description=__doc__)
    parser.add_argument("speech", type=Path, nargs="+", help="the voice model's training folders")
    parser.add_argument("--noise", type=Path, required=True, help="a folder of noises")
    parser.add_argument("--out", type=Path, default=Path("results/diarization"))
    parser.add_argument("--scenes", type=int, default=640, help="of each main series")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="processes; the result is the same")
    args = parser.parse_args(arguments)
    if args.scenes < 4 * FOLDS or args.steps < 3 or args.seed < 0 or args.jobs < 1:
        parser.error(
            f"--scenes must be from {4 * FOLDS}, --steps from 3, --jobs from 1 and --seed from 0"
        )
    out, folders = args.out / f"seed-{args.seed}", (tuple(args.speech), args.noise)
    scenes = {
        name: partial(made, out / "scenes" / f"{name}.pickle", make, folders, args.seed, index)
        for index in range(args.scenes)
        for make, share in SERIES.items()
        if index < share * args.scenes
        for name in [f"{make.__name__}-{index}"]
    }
    try:
        with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
            record, scores = fit(scenes, out, args.steps, partial(pool.map, chunksize=8))
    except (FileError, OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    settings = {name: getattr(args, name) for name in ("scenes", "steps", "seed")}
    save_record(args.out / "record.json", record, settings)
    print(summary(scores))


if __name__ == "__main__":
    main()
