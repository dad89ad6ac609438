"""The command line of the paper's experiments."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxbss.cli.programs import configure_jax
from jaxbss.cli.terminal import explain, say, tell

SCORES = "scores.csv"
# Mixtures a cell, seconds and iterations.
FULL_SIZE, SMALL = (10, 8.0, 100), (1, 4.0, 30)

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


@app.command()
def paper(
    speech: Annotated[Path | None, Option(help="A folder of speech. [default: the demo's]")] = None,
    sisec: Annotated[Path | None, Option(help="An unpacked SiSEC folder.")] = None,
    responses: Annotated[Path | None, Option(help="Responses of 8 microphones in line.")] = None,
    output: Annotated[Path, Option("--output", "-o", help="Where results go.")] = Path("results"),
    experiment: Annotated[
        list[int] | None, Option(min=1, max=6, help="Only this one; may be repeated.")
    ] = None,
    method: Annotated[list[str] | None, Option(help="Only this one; may be repeated.")] = None,
    add: Annotated[Path | None, Option(help="A Python file with METHODS of your own.")] = None,
    mixtures: Annotated[int | None, Option(min=1, max=200, help="A cell. [default: 10]")] = None,
    seconds: Annotated[float | None, Option(min=1, max=30, help="A mixture. [default: 8]")] = None,
    iterations: Annotated[int | None, Option(min=1, max=10_000, help="[default: 100]")] = None,
    seed: Annotated[int, Option(min=0, help="Draws the talkers and the random starts.")] = 0,
    jobs: Annotated[int, Option(min=1, help="Local worker processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    report_only: Annotated[bool, Option("--report-only", help="Only redraw from the CSV.")] = False,
    page: Annotated[Path | None, Option("--publish", help="A page to put the report in.")] = None,
) -> None:
    """Run the paper's experiments, and draw their tables and plots. Run it again to resume.

    1 anechoic, 2 reverberant, 3 SiSEC, 4 measured rooms, 5 diagnostics of the bases, 6 sweeps.
    Without --speech, the run is small: 1 mixture a cell, 4 seconds, 30 iterations, short sweeps.
    """
    configure_jax()
    from experiments.paper.data import Data
    from experiments.paper.measure import Options
    from experiments.paper.report import publish, write_report
    from experiments.paper.runner import Run
    from experiments.paper.scenes import EXPERIMENTS

    usual = FULL_SIZE if speech else SMALL
    options = Options(seconds or usual[1], iterations or usual[2], seed)
    names = [name for n, name in enumerate(EXPERIMENTS, 1) if n in (experiment or [n])]
    speech, sisec, responses, add = (p and p.resolve() for p in (speech, sisec, responses, add))
    try:
        fingerprints = set()
        if not report_only:
            data = Data.read(speech, sisec, responses)
            run = Run(names, data, mixtures or usual[0], options, method or [], add, not speech)
            run.complete(output / SCORES, jobs, scheduler)
            fingerprints = run.fingerprints
        report = write_report(output / SCORES, fingerprints)
        say(f"Wrote {report}")
        if page:
            publish(report, page)
    except (ValueError, OSError) as error:
        failure = explain(error)
        tell(f"error: {failure.message}")
        raise typer.Exit(failure.status) from None


if __name__ == "__main__":
    app(prog_name="python -m experiments.paper")
