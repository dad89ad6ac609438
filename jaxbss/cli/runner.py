"""Run jobs, say how each ended, and go on past those that fail."""

import logging
import os
from collections.abc import Callable, Sequence

from jaxbss.cli.failures import DONE, FAILED, UNUSABLE, Failure, explain
from jaxbss.cli.interrupts import on_interrupt
from jaxbss.cli.jax_settings import configure_jax
from jaxbss.cli.jobs.cluster import run_tasks
from jaxbss.cli.jobs.job import Done, Job, run_job, survey
from jaxbss.cli.jobs.results import abandon_drafts
from jaxbss.cli.progress import ProgressDisplay
from jaxbss.cli.terminal import say, tell

Outcome = Done | Failure


def run_jobs(
    jobs: Sequence[Job], n_workers: int = 1, scheduler: str | None = None
) -> list[Outcome]:
    """Give every job's outcome. Those that their headers rule out are reported first."""
    _quieten_dask()
    outcomes: list[Outcome] = []
    usable, work = [], {}
    for job in jobs:
        try:
            work[job.folder] = _announce(job)
            usable.append(job)
        except Exception as error:
            outcomes.append(_failure(job, error))
            _report(job, outcomes[-1])

    with (
        on_interrupt(lambda: abandon_drafts(list(work))),
        ProgressDisplay(sum(work.values())) as display,
    ):

        def run_here(job: Job) -> Outcome:
            return _attempt(job, lambda fraction: display.show(fraction * work[job.folder]))

        function = run_here if n_workers == 1 and scheduler is None else _attempt
        tasks = run_tasks(function, usable, jobs=n_workers, scheduler=scheduler, on_error=_failure)
        for job, outcome in tasks:
            outcomes.append(outcome)
            with display.hidden():
                _report(job, outcome)
            took_time = isinstance(outcome, Done) and outcome.choice
            (display.finish if took_time else display.drop)(work.pop(job.folder))
    return outcomes


def exit_status(outcomes: Sequence[Outcome]) -> int:
    statuses = {outcome.status if isinstance(outcome, Failure) else DONE for outcome in outcomes}
    return UNUSABLE if statuses == {UNUSABLE} else DONE if statuses == {DONE} else FAILED


def _quieten_dask() -> None:
    """Dask logs a traceback for every lost connection. What matters reaches us as an error."""
    os.environ.setdefault("DASK_DISTRIBUTED__LOGGING__DISTRIBUTED", "critical")
    logging.getLogger("distributed.client").disabled = True


def _announce(job: Job) -> int:
    """Say what the user should know before the wait, and give the amount of work."""
    n_channels, n_samples, n_sources = survey(job)
    if n_channels > 2 and "n_sources" not in job.options:
        tell(
            f"note: {job.name}: {n_channels} channels, so {n_sources} sources are assumed. "
            "If it holds fewer talkers, say how many with --sources."
        )
    return n_channels * n_samples


def _attempt(job: Job, progress: Callable[[float], None] | None = None) -> Outcome:
    # Here, since a cluster's workers do not share the command's environment.
    configure_jax()
    return run_job(job, progress)


def _failure(job: Job, error: Exception) -> Outcome:
    return explain(error, job.name)


def _report(job: Job, outcome: Outcome) -> None:
    if isinstance(outcome, Failure):
        tell(f"error: {outcome.message}")
    elif outcome.choice is None:
        say(f"{job.name}: skipped, already separated in {job.folder}")
    else:
        for warning in outcome.warnings:
            tell(f"warning: {job.name}: {warning}")
        say(f"{job.name}: {outcome.choice}")
        say(f"Wrote {', '.join(outcome.files)} to {job.folder}")
