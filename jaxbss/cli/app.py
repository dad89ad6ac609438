"""The commands, and the one place where their errors become a line and an exit status."""

import glob
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from jaxbss import __version__
from jaxbss.cli.evaluate import EvaluateCommand, evaluate
from jaxbss.cli.jobs.folders import natural_order
from jaxbss.cli.live import live
from jaxbss.cli.programs import configure_jax
from jaxbss.cli.separate import demo, separate
from jaxbss.cli.talkers import talkers
from jaxbss.cli.terminal import DONE, UNUSABLE, explain, say, tell

NO_SHELL_EXPANDS = sys.platform == "win32"

# Plain help: Rich would take longer to import than all the rest.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(demo)
app.command()(talkers)
app.command()(separate)
app.command()(live)
app.command(cls=EvaluateCommand)(evaluate)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"jaxbss {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Separate the sources in a recording made with two microphones or more."""
    configure_jax()


def expand_wildcards(arguments: Sequence[str]) -> list[str]:
    """What a shell does elsewhere. On Windows no name holds * or ?, but brackets are common."""
    words = []
    for word in arguments:
        found = glob.glob(word.replace("[", "[[]")) if {"*", "?"} & set(word) else []
        found.sort(key=lambda name: (Path(name).parent, natural_order(Path(name))))
        words += found or [word]
    return words


def run(arguments: Sequence[str]) -> int:
    """Run a command line and give its exit status."""
    command = typer.main.get_command(app)
    words = expand_wildcards(arguments) if NO_SHELL_EXPANDS else list(arguments)
    try:
        status = command.main(words or ["--help"], "jaxbss", standalone_mode=False)
    except Exception as error:
        # The class of usage errors has moved between Typer's versions; this method has not.
        if hasattr(error, "format_message"):
            context = getattr(error, "ctx", None)
            help_command = f"{context.command_path if context else 'jaxbss'} --help"
            tell(f"error: {error.format_message()} (see `{help_command}`)")
            return UNUSABLE
        failure = explain(error)
        tell(f"error: {failure.message}")
        return failure.status
    return status or DONE
