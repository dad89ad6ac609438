"""Work out which scores are missing, have them made, and store them as they come."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from experiments.paper import store
from experiments.paper.data import Data
from experiments.paper.measure import Options, Score, Task, measure
from experiments.paper.methods import N_FFT, Trial, describe, trials
from experiments.paper.scenes import Scene, scenes
from jaxbss.cli.jobs.cluster import run_tasks
from jaxbss.cli.terminal import ProgressDisplay, tell

MAX_BATCH = 5
PACKAGES = ("jaxbss", "jax", "numpy", "pyroomacoustics")


@dataclass
class Run:
    experiments: list[str]
    data: Data
    mixtures: int
    options: Options
    only: list[str]  # the methods to run, or none for all
    own_file: Path | None
    brief: bool

    def __post_init__(self) -> None:
        self._trials = {
            name: trials(name, self.options.iterations, self.own_file, self.brief)
            for name in self.experiments
        }
        known = {trial.method for each in self._trials.values() for trial in each}
        if unknown := sorted(set(self.only) - known):
            raise ValueError(
                f"no method {unknown[0]!r} here. Choose from: {', '.join(sorted(known))}"
            )
        digests = {name: self.data.digest(name) for name in self.experiments}
        self._provenance = {
            (name, trial.method): self._describe(trial.method, digests[name])
            for name, each in self._trials.items()
            for trial in each
        }

    @property
    def fingerprints(self) -> set[str]:
        return {row["fingerprint"] for row in self._provenance.values()}

    def complete(self, path: Path, jobs: int = 1, scheduler: str | None = None) -> None:
        """Add to the CSV at `path` every row that it lacks."""
        done = {_identity(row) for row in store.resume(path)}
        tasks = [task for name in self.experiments for task in self._tasks(name, done)]
        total = sum(map(_work, tasks))
        tell(f"{len(done)} rows are in {path}; {total} separations to go.")
        with ProgressDisplay(total) as display:
            for task, scores in run_tasks(measure, tasks, jobs=jobs, scheduler=scheduler):
                rows = map(self._row, scores)
                store.append(path, [row for row in rows if _identity(row) not in done])
                display.finish(_work(task))

    def _tasks(self, experiment: str, done: set[tuple[str, ...]]) -> list[Task]:
        def is_missing(scene: Scene, trial: Trial) -> bool:
            rows = (self._row(Score(scene, trial.method, one, {})) for one in trial.settings)
            return any(_identity(row) not in done for row in rows)

        wanted = [t for t in self._trials[experiment] if t.method in self.only or not self.only]
        waiting = defaultdict(list)
        for scene in scenes(experiment, self.data, self.mixtures, self.options.seed):
            if missing := tuple(trial for trial in wanted if is_missing(scene, trial)):
                waiting[missing].append(scene)
        size = min(self.mixtures, MAX_BATCH)
        return [
            Task(tuple(group[start : start + size]), missing, self.options, size, self.own_file)
            for missing, group in waiting.items()
            for start in range(0, len(group), size)
        ]

    def _describe(self, method: str, data: str) -> store.Row:
        options = self.options._asdict() | {"n_fft": N_FFT, "data": data}
        row = {
            "options": " ".join(f"{name}={value}" for name, value in options.items()),
            "method_options": describe(method, self.own_file),
            "versions": " ".join(f"{name}={version(name)}" for name in PACKAGES),
        }
        return row | {"fingerprint": "x" + hashlib.sha256(repr(row).encode()).hexdigest()[:12]}

    def _row(self, score: Score) -> store.Row:
        scene = score.scene
        names = " and ".join(ascii(clip.files[0].name)[1:-1] for clip in scene.clips)
        return {
            "format": store.FORMAT_VERSION,
            **dict(zip(store.MIXTURE, map(str, (*scene.cell, scene.number)), strict=True)),
            "method": score.method,
            "setting": score.setting,
            **{name: f"{value:.4f}" for name, value in score.figures.items()},
            "origin": scene.origin,
            # The first word keeps a spreadsheet from taking a file's name for a formula.
            "sources": f"from {names}",
            **self._provenance[scene.cell.experiment, score.method],
        }


def _identity(row: store.Row) -> tuple[str, ...]:
    return tuple(row[name] for name in store.IDENTITY)


def _work(task: Task) -> int:
    return len(task.scenes) * len(task.trials)
