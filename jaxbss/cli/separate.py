"""`jaxbss separate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from jaxbss.cli.failures import Failure
from jaxbss.cli.jobs.folders import find_recordings, find_stack
from jaxbss.cli.options import DEFAULT_OUTPUT, Method, Output, Overwrite, Report
from jaxbss.cli.terminal import say
from jaxbss.planning.plan import method_name

MAX_JOBS = 256


def _number(description: str) -> Any:
    return Option(metavar="N", help=description)


def separate(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="FILE_OR_FOLDER",
            readable=False,
            help="Recordings of two channels or more. Folders are searched in depth.",
        ),
    ],
    output: Output = DEFAULT_OUTPUT,
    method: Method = "auto",
    sources: Annotated[int | None, _number("How many sources. Default: one per channel.")] = None,
    iterations: Annotated[int | None, _number("Iterations. Default: the method's own.")] = None,
    n_fft: Annotated[int | None, _number("Frame length in samples. Default: chosen.")] = None,
    hop_length: Annotated[int | None, _number("Hop in samples. Default: a quarter frame.")] = None,
    bases: Annotated[
        int | None, _number("NMF bases per source. Default: the method's own.")
    ] = None,
    ref_mic: Annotated[int, _number("The channel, from 0, at which the sources are heard.")] = 0,
    seed: Annotated[int, _number("Seed of the random start.")] = 0,
    stack: Annotated[
        bool, Option("--stack", help="The files are the channels of one recording.")
    ] = False,
    report: Report = False,
    overwrite: Overwrite = False,
    jobs: Annotated[
        int, Option(min=1, max=MAX_JOBS, metavar="N", help="Local worker processes.")
    ] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
    ] = None,
) -> None:
    """Separate recordings into one WAV file per source.

    Writes DIR/<input's stem>/source_1.wav, source_2.wav, ..., loudest first. A rerun skips what
    was finished with the same input and options.

    Exit status: 0 done, 1 some files failed, 2 unusable input or usage.
    """
    from jaxbss.cli.jobs.job import Job
    from jaxbss.cli.runner import exit_status, run_jobs

    given = {
        "method": method_name(method, "--method"),
        "n_sources": sources,
        "n_iter": iterations,
        "n_fft": n_fft,
        "hop_length": hop_length,
        "n_basis": bases,
        "ref_mic": ref_mic,
        "seed": seed,
    }
    options = {name: value for name, value in given.items() if value is not None}
    if scheduler is not None:
        # Its workers have working directories of their own.
        paths, output = [path.absolute() for path in paths], output.absolute()
    recordings = (find_stack if stack else find_recordings)(paths, output)
    outcomes = run_jobs(
        [Job(files, folder, options, report, overwrite) for folder, files in recordings.items()],
        jobs,
        scheduler,
    )
    n_done = sum(not isinstance(outcome, Failure) for outcome in outcomes)
    if n_done and len(outcomes) > 1:
        say(f"{n_done} of {len(outcomes)} recordings are separated in {output}")
    raise Exit(exit_status(outcomes))
