"""Run a task on every recording, say how each ended, and go on past those that fail."""

import hashlib
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from jaxbss import __version__
from jaxbss.cli import terminal
from jaxbss.cli.interrupts import on_interrupt
from jaxbss.cli.jobs.cluster import run_tasks, uses_workers
from jaxbss.cli.jobs.folders import find_recordings
from jaxbss.cli.jobs.job import Done, Job, run_job, survey
from jaxbss.cli.jobs.results import Manifest, abandon_drafts
from jaxbss.cli.jobs.task import Task
from jaxbss.cli.programs import configure_jax
from jaxbss.cli.terminal import DONE, FAILED, UNUSABLE, ClusterError, Failure, say, tell
from jaxbss.io.formats import FORMATS
from jaxbss.options import require_choice

GLIMPSE_BYTES = 2**16
PAUSES = (0, 0.1, 0.5, 2.0, 5.0)  # seconds: a network file system may show a new file late
SHARE = "All machines must mount one file system at the same path."


def run_command(
    request: Job,
    stack: bool,
    n_workers: int,
    scheduler: str | None,
    other_inputs: Sequence[Path] = (),
    task_for: Callable[[Job, bool], Task] = lambda job, is_only: job.task,
) -> int:
    """Split a request into a job for each recording, run those, and give the exit status.

    The request's input has all the paths that were given, and its folder will hold the results'.
    `task_for` gives one job's task, and is told whether that job is the only one.
    """
    paths, output = request.input.files, request.folder
    require_choice("--format", request.audio_format, FORMATS)
    if request.input.sync and not stack:
        raise ValueError("--sync lines up the files of one recording: add --stack.")
    if scheduler is not None:
        # Its workers have working directories of their own.
        paths, output = tuple(path.absolute() for path in paths), output.absolute()
    recordings = find_recordings(paths, output, request.names, stack, other_inputs)
    statuses, ready, work = [], [], {}
    # Those that their headers rule out are reported first, and any advice comes before the wait.
    for folder, files in recordings.items():
        job = replace(request, input=request.input._replace(files=files), folder=folder)
        try:
            job = replace(job, task=task_for(job, len(recordings) == 1))
            shape, advice = survey(job)
        except Exception as error:
            statuses.append(_report(job, _failure(job, error)))
            continue
        for line in advice:
            tell(f"note: {job.input.name}: {line}")
        work[folder] = shape.n_channels * shape.n_samples
        ready.append(replace(job, glimpse=_glimpse(files)) if scheduler else job)
    if ready and request.transcription and scheduler is None:
        # A missing model is one error, and not one for each recording.
        request.transcription.recogniser()
    statuses += _run_jobs(ready, work, n_workers, scheduler)
    if DONE in statuses and len(statuses) > 1:
        say(f"{statuses.count(DONE)} of {len(statuses)} recordings are separated in {output}")
    return statuses[0] if set(statuses) in ({DONE}, {UNUSABLE}) else FAILED


def _run_jobs(
    jobs: Sequence[Job], work: dict[Path, int], n_workers: int, scheduler: str | None
) -> Iterator[int]:
    """Report each job as it ends, and give its status. `work` has the amount for each folder."""
    # Dask logs a traceback for every lost connection. What matters reaches us as an error.
    os.environ.setdefault("DASK_DISTRIBUTED__LOGGING__DISTRIBUTED", "critical")
    logging.getLogger("distributed.client").disabled = True
    display = terminal.ProgressDisplay(sum(work.values()))

    def run_here(job: Job) -> Done | Failure:
        return run_job(job, lambda share: display.show(share * work[job.folder]))

    run = _run_on_worker if uses_workers(len(jobs), n_workers, scheduler) else run_here
    with on_interrupt(lambda: abandon_drafts(list(work))), display:
        for job, outcome in run_tasks(
            run, jobs, jobs=n_workers, scheduler=scheduler, on_error=_failure
        ):
            if scheduler is not None and isinstance(outcome, Done):
                _require_arrived(job.folder, outcome.manifest)
            with display.hidden():
                yield _report(job, outcome)
            took_time = isinstance(outcome, Done) and outcome.written
            (display.finish if took_time else display.drop)(work.pop(job.folder))


def _failure(job: Job, error: Exception) -> Done | Failure:
    return terminal.explain(error, job.input.name, job.input.channels)


def _report(job: Job, outcome: Done | Failure) -> int:
    if isinstance(outcome, Failure):
        tell(f"error: {outcome.message}")
        return outcome.status
    name, (manifest, written, is_new) = job.input.name, outcome
    # Also those of an earlier run, which may have been stopped before it told them.
    for level, text in manifest.told:
        if written or level == "warning":
            tell(f"{level}: {name}: {text}")
    if written:
        say(f"{name}: {manifest.choice if is_new else 'already separated'}")
        say(f"Wrote {', '.join(written)} to {job.folder}")
    else:
        if (version := manifest.version) != __version__:
            tell(f"note: {name}: jaxbss {version} made its result; --overwrite makes it anew.")
        say(f"{name}: skipped, already separated in {job.folder}")
    return DONE


def _run_on_worker(job: Job) -> Done | Failure:
    """A cluster's worker does not share the command's environment, and perhaps not its files."""
    configure_jax()
    if job.glimpse and (seen := _glimpse(job.input.files)) != job.glimpse:
        problem = "cannot read it" if seen is None else "sees another file under this name"
        raise ClusterError(f"the worker {problem}. {SHARE}")
    return run_job(job)


def _glimpse(files: Sequence[Path]) -> str | None:
    """A quick digest of the files' sizes and middles, or None if one cannot be read."""
    digest = hashlib.sha256()
    try:
        for path in files:
            with path.open("rb") as file:
                size = file.seek(0, os.SEEK_END)
                file.seek(size // 2)
                digest.update(b"%d:" % size + file.read(GLIMPSE_BYTES))
    except OSError:
        return None
    return digest.hexdigest()


def _require_arrived(folder: Path, manifest: Manifest) -> None:
    for pause in PAUSES:
        time.sleep(pause)
        # Listing a folder makes NFS forget which names it found missing there.
        for path in (*reversed(folder.parents[:2]), folder):
            with suppress(OSError), os.scandir(path):
                pass
        if manifest.is_in(folder):
            return
    raise ClusterError(f"a worker wrote {folder}, but this machine does not see it. {SHARE}")
