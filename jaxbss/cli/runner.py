"""Run a task on every recording, say how each ended, and go on past those that fail."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from jaxbss import __version__
from jaxbss.cli.interrupts import on_interrupt
from jaxbss.cli.jax_settings import configure_jax
from jaxbss.cli.jobs.cluster import run_tasks, uses_workers
from jaxbss.cli.jobs.folders import find_recordings, find_stack, require_spared
from jaxbss.cli.jobs.job import Done, Job, run_job, survey
from jaxbss.cli.jobs.results import abandon_drafts
from jaxbss.cli.jobs.sharing import glimpse, require_arrived, require_same_input
from jaxbss.cli.jobs.task import Task
from jaxbss.cli.progress import ProgressDisplay
from jaxbss.cli.terminal import DONE, FAILED, UNUSABLE, Failure, explain, say, tell
from jaxbss.io.formats import FORMATS
from jaxbss.options import require_choice

Outcome = Done | Failure
TaskFor = Callable[[Job, bool], Task]  # for one recording, which may be the only one


def run_command(
    request: Job,
    stack: bool,
    n_workers: int,
    scheduler: str | None,
    other_inputs: Sequence[Path] = (),
    task_for: TaskFor = lambda job, is_only: job.task,
) -> int:
    """Split a request into a job for each recording, run those, and give the exit status.

    The request's input has all the paths that were given, and its folder will hold the results'.
    """
    paths, output = request.input.files, request.folder
    require_choice("--format", request.audio_format, FORMATS)
    if request.input.sync and not stack:
        raise ValueError("--sync lines up the files of one recording: add --stack.")
    if scheduler is not None:
        # Its workers have working directories of their own.
        paths, output = tuple(path.absolute() for path in paths), output.absolute()
    recordings = (find_stack if stack else find_recordings)(paths, output, request.names)
    require_spared(recordings, request.names, other_inputs)
    jobs = [
        replace(request, input=request.input._replace(files=files), folder=folder)
        for folder, files in recordings.items()
    ]
    statuses = [
        outcome.status if isinstance(outcome, Failure) else DONE
        for outcome in _run_jobs(jobs, task_for, n_workers, scheduler)
    ]
    if DONE in statuses and len(statuses) > 1:
        say(f"{statuses.count(DONE)} of {len(statuses)} recordings are separated in {output}")
    return statuses[0] if set(statuses) in ({DONE}, {UNUSABLE}) else FAILED


def _run_jobs(
    jobs: Sequence[Job], task_for: TaskFor, n_workers: int, scheduler: str | None
) -> list[Outcome]:
    """Give every job's outcome. Those that their headers rule out are reported first."""
    _quieten_dask()
    outcomes: list[Outcome] = []
    ready, work = [], {}
    for job in jobs:
        try:
            job = replace(job, task=task_for(job, len(jobs) == 1))
            work[job.folder] = _announce(job)
            ready.append(replace(job, glimpse=glimpse(job.input.files)) if scheduler else job)
        except Exception as error:
            outcomes.append(_failure(job, error))
            _report(job, outcomes[-1])
    if ready and ready[0].transcription and scheduler is None:
        # A missing model is one error, and not one for each recording.
        ready[0].transcription.recogniser()

    with (
        on_interrupt(lambda: abandon_drafts(list(work))),
        ProgressDisplay(sum(work.values())) as display,
    ):

        def run_here(job: Job) -> Outcome:
            return run_job(job, lambda share: display.show(share * work[job.folder]))

        for job, outcome in run_tasks(
            _run_on_worker if uses_workers(len(ready), n_workers, scheduler) else run_here,
            ready,
            jobs=n_workers,
            scheduler=scheduler,
            on_error=_failure,
        ):
            if scheduler is not None and isinstance(outcome, Done):
                require_arrived(job.folder, outcome.manifest)
            outcomes.append(outcome)
            with display.hidden():
                _report(job, outcome)
            took_time = isinstance(outcome, Done) and outcome.written
            (display.finish if took_time else display.drop)(work.pop(job.folder))
    return outcomes


def _quieten_dask() -> None:
    """Dask logs a traceback for every lost connection. What matters reaches us as an error."""
    os.environ.setdefault("DASK_DISTRIBUTED__LOGGING__DISTRIBUTED", "critical")
    logging.getLogger("distributed.client").disabled = True


def _announce(job: Job) -> int:
    """Say what the user should know before the wait, and give the amount of work."""
    shape, advice = survey(job)
    for line in advice:
        tell(f"note: {job.input.name}: {line}")
    return shape.n_channels * shape.n_samples


def _run_on_worker(job: Job) -> Outcome:
    # Here, since a cluster's workers do not share the command's environment.
    configure_jax()
    if job.glimpse:
        require_same_input(job.input.files, job.glimpse)
    return run_job(job)


def _failure(job: Job, error: Exception) -> Outcome:
    return explain(error, job.input.name, job.input.channels)


def _report(job: Job, outcome: Outcome) -> None:
    name = job.input.name
    if isinstance(outcome, Failure):
        tell(f"error: {outcome.message}")
        return
    # Also those of an earlier run, which may have been stopped before it told them.
    for level, text in outcome.remarks:
        if outcome.written or level == "warning":
            tell(f"{level}: {name}: {text}")
    if outcome.written:
        say(f"{name}: {outcome.choice or 'already separated'}")
        say(f"Wrote {', '.join(outcome.written)} to {job.folder}")
    else:
        if (version := outcome.manifest.version) != __version__:
            tell(f"note: {name}: jaxbss {version} made its result; --overwrite makes it anew.")
        say(f"{name}: skipped, already separated in {job.folder}")
